"""How functions are compiled, and the disk cache that keeps their machine code.

Numba's own cache keeps an index that concurrent writers corrupt, and misses changes in other files. Here
each function is one checksummed file, named by everything that decides its code and put in place by a
rename. A cache that is unreadable, damaged or read-only costs a compilation and nothing else.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target

# Of the fast-math flags only fused multiply-add, so that NaN is still seen. Kernels allocate nothing.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy", "_nrt": False}


def processor() -> tuple[str, str]:
    """The name and the feature list of the processor that code is compiled for."""
    _, name, features = cpu_target.target_context.codegen().magic_tuple()
    return name, features


def inline(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel, to be merged into its callers."""
    return numba.njit(
        _renamed(function), forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS
    )


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel that is too long to be copied into each caller."""
    return numba.njit(_renamed(function), no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)


def entry(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    cache = _DiskCache(function.__name__)
    dispatcher = numba.njit(_renamed(function), nogil=True, no_cfunc_wrapper=True, **_OPTIONS)
    dispatcher._cache = cache
    return dispatcher


def c_function(function: Callable[..., Any], signature: Any, key: str) -> Any:
    """Compile a closure to a C function, cached on disk under `key`, which must determine its code."""
    compiled: Any = CFunc(_renamed(function), (signature.args, signature.return_type), {}, dict(_OPTIONS))
    compiled._cache = _DiskCache(key)
    compiled.compile()
    return compiled


def _renamed(function: Callable[..., Any]) -> Callable[..., Any]:
    # Symbols are named after their function and a per-process counter. Closures for two matrix sizes,
    # cached by two processes, could otherwise share a name, and one would be linked in place of the other.
    function.__qualname__ = f"{function.__name__}_{uuid.uuid4().hex[:12]}"
    return function


def cache_folder() -> Path:
    """Where machine code is kept: under NUMBA_CACHE_DIR if that is set, else in the user's cache."""
    chosen = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    return Path(chosen or os.path.expanduser("~/.cache")) / "lie-poisson-ensemble"


@functools.cache
def source_digest() -> str:
    """A hash of every file that compiled code can come from."""
    digest = hashlib.sha256()
    for folder in ("simd", "mathematics", "schemes", "systems", "paths"):
        for path in sorted((Path(__file__).parents[1] / folder).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


class _DiskCache(NullCache):
    def __init__(self, key: str) -> None:
        self._key = key

    def _path(self, signature: Any) -> Path:
        identity = (self._key, str(signature), source_digest(), processor(), numba.__version__, sys.version)
        return cache_folder() / hashlib.sha256(repr(identity).encode()).hexdigest()[:40]

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            content = self._path(signature).read_bytes()
        except OSError:
            return None
        if hashlib.sha256(content[32:]).digest() != content[:32]:
            return None
        return CompileResult._rebuild(context, *pickle.loads(content[32:]))

    def save_overload(self, signature: Any, result: Any) -> None:
        path = self._path(signature)
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        content = serialize.dumps(result._reduce())
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(content).digest() + content)
            draft.replace(path)
        except OSError:
            with contextlib.suppress(OSError):
                draft.unlink()

    def enable(self) -> None:
        """The cache is always on."""
