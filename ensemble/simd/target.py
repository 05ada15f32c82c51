"""The processor that code is compiled for."""

import functools
import os
import warnings
from typing import Any

from llvmlite import binding

from ..errors import EnsembleWarning

_ONE_FMA = """
declare double @llvm.fma.f64(double, double, double)
define double @f(double %x) {
  %y = call double @llvm.fma.f64(double %x, double %x, double %x)
  ret double %y
}
"""


def setting(name: str) -> str:
    """An environment variable of ours, or Numba's of the same meaning, which clusters often set already."""
    return os.environ.get(f"ENSEMBLE_{name}") or os.environ.get(f"NUMBA_{name}") or ""


def _is_x86() -> bool:
    return binding.get_process_triple().startswith("x86_64")


def _own_features() -> list[str]:
    """Each begins with + if this processor has it, and with − if not."""
    try:
        return binding.get_host_cpu_features().flatten().split(",")
    except RuntimeError:  # some systems tell only the name
        return []


@functools.cache
def processor() -> tuple[str, str]:
    """Its name and its list of features.

    CPU_NAME and CPU_FEATURES can choose a lesser one. They cannot add what this one lacks, nor take away what
    every one has: either would end the process.
    """
    name, own = setting("CPU_NAME"), _own_features()
    if name in ("", "host"):
        return binding.get_host_cpu_name(), ",".join(own)
    lacking = [feature for feature in own if feature.startswith("-")]
    asked = [feature.strip() for feature in setting("CPU_FEATURES").split(",")]
    granted = [feature for feature in asked if feature and f"-{feature.lstrip('+')}" not in lacking]
    basic = ["+64bit", "+sse2"] if _is_x86() else ["+neon"]
    return name, ",".join([*granted, *lacking, *basic])


#: Doubles in one register, and the number of those registers.
WIDTH, REGISTERS = (8, 32) if "+avx512f" in processor()[1] else (4, 16)


def new_machine(code_model: str = "small") -> Any:
    """LLVM's description of the processor and its system."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.initialize_native_asmparser()
    name, features = processor()
    if WIDTH == 8:  # some processors would otherwise be given half of each register
        features += ",-prefer-256-bit"
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(name, features, opt=2, reloc="pic", codemodel=code_model)


@functools.cache
def has_fma() -> bool:
    """Whether a·b + c with one rounding is an instruction. Only LLVM knows what a name implies."""
    if not _is_x86() or "+fma" in processor()[1].split(","):
        return True
    return "vfmadd" in new_machine().emit_assembly(binding.parse_assembly(_ONE_FMA))


@functools.cache
def warn_if_slowed() -> None:
    """Say once if a variable holds us below this processor's speed. It may have been meant for Numba alone."""
    own, inherited = _own_features(), not os.environ.get("ENSEMBLE_CPU_NAME")
    if "+fma" in own and not has_fma():
        loss = "without fused multiply-add, and run several times slower"
    elif "+avx512f" in own and WIDTH < 8 and inherited:
        loss = "without AVX-512, and run slower"
    else:
        return
    warnings.warn(
        f"{'NUMBA' if inherited else 'ENSEMBLE'}_CPU_NAME={setting('CPU_NAME')} is set, so kernels are compiled "
        f"{loss}. For this processor's full speed, set ENSEMBLE_CPU_NAME=host.",
        EnsembleWarning,
        stacklevel=1,
    )
