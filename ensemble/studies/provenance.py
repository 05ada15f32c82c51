"""The attributes that say what a result is and what computed it."""

import functools
import hashlib
import json
import platform
from importlib import metadata
from pathlib import Path

import ensemble

from ..noise import NUMERICS
from ..simd.target import processor
from .base import Study

_PACKAGES = ("numpy", "scipy", "llvmlite", "dask", "distributed", "xarray", "zarr")


@functools.cache
def versions() -> dict[str, str]:
    found = {name: metadata.version(name) for name in _PACKAGES}
    # Programs that were written for results of 1.0.0 may look up numba.
    return {
        "lie-poisson-ensemble": ensemble.__version__,
        "python": platform.python_version(),
        **found,
        "numba": "not used",
    }


@functools.cache
def _source_digest() -> str:
    """A hash of every file that a block's outcome can come from."""
    digest = hashlib.sha256()
    package = Path(__file__).parents[1]
    for path in sorted(package.glob("*/**/*.py")):
        if path.relative_to(package).parts[0] not in ("inputs", "results", "running", "cli"):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def build() -> str:
    """What a driver and its workers must have in common."""
    return f"{ensemble.__version__} (numerics {NUMERICS}, source {_source_digest()[:8]})"


def machine(blas_threads: int) -> str:
    """What can decide the last bits of a block that is computed here."""
    name, features = processor()
    vectors = "AVX-512" if "+avx512f" in features else "AVX2" if "+avx2" in features else platform.machine()
    software = ", ".join(
        f"{package} {versions()[package]}" for package in ("lie-poisson-ensemble", *_PACKAGES[:3])
    )
    return f"{name} ({vectors}), BLAS threads {blas_threads}, {software}"


def attributes(study: Study, blas_threads: int) -> dict[str, str | int]:
    return {
        "kind": study.kind,
        "study": json.dumps(study.describe(), allow_nan=False),
        "versions": json.dumps(versions()),
        "numerics": NUMERICS,
        "blas_threads": blas_threads,
    }
