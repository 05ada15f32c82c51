"""Loading machine code into this process, so that it reaches its constants and the C library wherever they lie.

LLVM's older linker maps code and constants apart, and ends the process if compact code cannot span the distance.
It also makes no stubs for far calls on Apple silicon. On Linux, JITLink takes its place: it keeps a kernel in one
piece, makes those stubs, and reports its failures. JITLink refuses Windows, and for macOS it can be tried only on
a Mac. Code for these two therefore holds whole addresses, which is the large code model.
"""

import functools
import itertools
import uuid
from collections.abc import Mapping
from typing import Any

from llvmlite import binding

from ..errors import RunError
from ..operating_system.memory import mappings_left
from .target import new_machine

_COUNT_EVERY, _SPARE_MAPPINGS = 64, 2000
_linked = itertools.count(1)


def code_model() -> str:
    return "small" if "linux" in binding.get_process_triple() else "large"


@functools.cache
def _linker() -> Any:
    return binding.create_lljit_compiler(new_machine(code_model()), use_jit_link=code_model() == "small")


def link(name: str, machine_code: bytes, imports: Mapping[str, int]) -> Any:
    """A library, which has the address of "kernel" as an item. The code stays loaded for as long as it lives."""
    global _linked
    if next(_linked) % _COUNT_EVERY == 0 and mappings_left() < _SPARE_MAPPINGS:
        _linked = itertools.count(0)  # so that the next kernel is refused too
        raise RunError(
            f"{name} cannot be loaded: this process has mapped nearly as many regions of memory as the system "
            "allows (vm.max_map_count), and each kernel takes a few. Go on in a new process."
        )
    library = binding.JITLibraryBuilder().add_object_img(machine_code)
    for symbol, address in imports.items():
        library.import_symbol(symbol, address)
    try:
        return library.add_current_process().export_symbol("kernel").link(_linker(), uuid.uuid4().hex)
    except RuntimeError as error:
        raise RunError(f"the machine code of {name} cannot be loaded: {error}") from None
