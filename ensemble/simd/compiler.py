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

from ..errors import RunError
from ..operating_system.memory import allowances, gigabytes
from ..operating_system.processes import hold_during_fork
from .flow import POINTER, write_function
from .lanes import REAL, WORD, Value
from .linking import code_model, link
from .memory import Record, Rows
from .target import new_machine, processor, setting, warn_if_slowed

#: Called with a kernel's name when it is not in the cache, and is about to be compiled.
on_compile: list[Callable[[str], None]] = []
#: C functions that kernels call by name, and how to find each one's address.
externals: dict[str, Callable[[], int]] = {}
_lock = threading.RLock()
hold_during_fork(_lock)
# What LLVM needs to compile: so much in any case, and so much more for each character of code.
_LLVM_BYTES, _LLVM_BYTES_EACH = 2**26, 40


def c_type(signature: Sequence[Any]) -> Any:
    """The ctypes of a function without a result. Arguments are int, float, np.ndarray or a record's dtype."""
    kinds = (ctypes.c_int64 if k is int else ctypes.c_double if k is float else ctypes.c_void_p for k in signature)
    return ctypes.CFUNCTYPE(None, *kinds)


class Compiled:
    """A kernel as a C function. Calling it releases the GIL. Arrays must be contiguous."""

    def __init__(self, name: str, signature: Sequence[Any], body: Callable[..., None]) -> None:
        warn_if_slowed()
        module = _written(signature, body)
        imports = {symbol: find() for symbol, find in externals.items() if symbol in module.globals}
        with _lock:
            self._library = link(name, _machine_code(name, str(module)), imports)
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
    return new_machine(code_model())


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
    sources = [Path(__file__).with_name(name).read_bytes() for name in ("compiler.py", "target.py")]
    return repr((processor(), binding.get_process_triple(), code_model(), llvmlite.__version__, sources))


def _require_memory(name: str, code: str) -> None:
    """LLVM ends the process if it runs out."""
    needed, allowance = _LLVM_BYTES + _LLVM_BYTES_EACH * len(code), allowances()[0]
    if needed > allowance.left:
        raise RunError(
            f"compiling {name} takes about {gigabytes(needed)}, above the limit of {allowance}. Allow more memory."
        )


def _machine_code(name: str, code: str) -> bytes:
    path = cache_folder() / hashlib.sha256((_toolchain() + code).encode()).hexdigest()[:40]
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            return content[32:]
    _require_memory(name, code)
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
