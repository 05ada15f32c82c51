"""From a kernel to machine code, and the disk cache that keeps it.

Each kernel is one checksummed file, named by its LLVM code and the processor, and put in place by a rename. So it
is never stale, and a cache that is unreadable, damaged or read-only costs a compilation and nothing else.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import threading
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import llvmlite
import numpy as np
from llvmlite import binding, ir

from .flow import POINTER, write_function
from .lanes import REAL, WORD, Value
from .memory import Record, Rows
from .target import WIDTH, processor, setting

#: Called with a kernel's name when it is not in the cache, and is about to be compiled.
on_compile: list[Callable[[str], None]] = []
#: C functions that kernels call by name, and how to find each one's address.
externals: dict[str, Callable[[], int]] = {}
_lock = threading.RLock()


def c_type(signature: Sequence[Any]) -> Any:
    """The ctypes of a function without a result. Arguments are int, float, np.ndarray or a record's dtype."""
    kinds = (ctypes.c_int64 if k is int else ctypes.c_double if k is float else ctypes.c_void_p for k in signature)
    return ctypes.CFUNCTYPE(None, *kinds)


class Compiled:
    """A kernel as a C function. Calling it releases the GIL. Arrays must be contiguous."""

    def __init__(self, name: str, signature: Sequence[Any], body: Callable[..., None]) -> None:
        module = _written(signature, body)
        imports = {symbol: find() for symbol, find in externals.items() if symbol in module.globals}
        with _lock:
            library = binding.JITLibraryBuilder().add_object_img(_machine_code(name, str(module)))
            for symbol, address in imports.items():
                library.import_symbol(symbol, address)
            self._library = library.add_current_process().export_symbol("kernel").link(_linker(), uuid.uuid4().hex)
        self.address: int = self._library["kernel"]
        self._function = c_type(signature)(self.address)

    def __call__(self, *arguments: Any) -> None:
        self._function(*(a.ctypes.data if isinstance(a, np.ndarray) else a for a in arguments))


def once(build: Callable[..., Any]) -> Callable[..., Any]:
    """`functools.cache` for what compiles: threads that ask at the same time wait for one of them."""
    cached = functools.cache(build)

    @functools.wraps(build)
    def locked(*arguments: Any) -> Any:
        with _lock:
            return cached(*arguments)

    return locked


def _written(signature: Sequence[Any], body: Callable[..., None]) -> Any:
    def wrapped(kind: Any, raw: Any) -> Any:
        return (
            Value(raw) if kind is int or kind is float else Rows(raw) if kind is np.ndarray else Record(raw, kind)
        )

    module = ir.Module()
    kinds = [WORD if kind is int else REAL if kind is float else POINTER for kind in signature]
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), kinds), "kernel")
    write_function(function, lambda *raws: body(*map(wrapped, signature, raws)))
    return module


@functools.cache
def _machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.initialize_native_asmparser()
    name, features = processor()
    if WIDTH == 8:  # some processors would otherwise be given half of each register
        features += ",-prefer-256-bit"
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(name, features, opt=2, reloc="pic", codemodel="small")


@functools.cache
def _linker() -> Any:
    _machine()
    return binding.create_lljit_compiler()


def optimised(code: str) -> Any:
    module = binding.parse_assembly(code)
    module.triple, module.data_layout = _machine().triple, str(_machine().target_data)
    module.verify()
    # Kernels spell out their own vectors and unrolling.
    options = binding.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.slp_vectorization = False
    options.loop_unrolling = options.loop_interleaving = False
    passes = binding.create_pass_builder(_machine(), options)
    passes.getModulePassManager().run(module, passes)
    return module


def cache_folder() -> Path:
    chosen = setting("CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    return Path(chosen or os.path.expanduser("~/.cache")) / "lie-poisson-ensemble"


@functools.cache
def _toolchain() -> str:
    return repr((processor(), binding.get_process_triple(), llvmlite.__version__, Path(__file__).read_bytes()))


def _machine_code(name: str, code: str) -> bytes:
    path = cache_folder() / hashlib.sha256((_toolchain() + code).encode()).hexdigest()[:40]
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            return content[32:]
    for announce in list(on_compile):
        announce(name)
    content = _machine().emit_object(optimised(code))
    draft = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
    return content
