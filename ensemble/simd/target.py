"""The processor that code is compiled for."""

import functools
import os

from llvmlite import binding


def setting(name: str) -> str:
    """An environment variable of ours, or Numba's of the same meaning, which clusters often set already."""
    return os.environ.get(f"ENSEMBLE_{name}") or os.environ.get(f"NUMBA_{name}") or ""


@functools.cache
def processor() -> tuple[str, str]:
    """Its name and its list of features."""
    if name := setting("CPU_NAME"):
        return name, setting("CPU_FEATURES")
    return binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()


#: Doubles in one register, and the number of those registers.
WIDTH, REGISTERS = (8, 32) if "+avx512f" in processor()[1] else (4, 16)
