"""The part `speed` again, with our kernels compiled for AVX2 alone."""

import os
import subprocess
import sys

from ensemble.simd.target import WIDTH

FEATURES = "+avx,+avx2,+fma,+bmi,+bmi2,+sse4.2,+popcnt"


def main() -> None:
    if WIDTH == 4:
        print("This processor has no AVX-512, so `speed` gives these figures.")
        return
    environment = {**os.environ, "ENSEMBLE_CPU_NAME": "haswell", "ENSEMBLE_CPU_FEATURES": FEATURES}
    subprocess.run([sys.executable, "-m", "benchmarks", "speed"], env=environment, check=True)
