"""Kernels on lesser processors, in a crowded address space, and beside other builds of BLAS."""

import ctypes
import hashlib
import os
import platform
import threading
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import ON_LINUX, python

from ensemble.errors import RunError
from ensemble.noise.draws import normals
from ensemble.operating_system import accelerate
from ensemble.operating_system.memory import Allowance
from ensemble.simd import blas, compiler, lanes, linking, products, target
from ensemble.simd.compiler import Compiled
from ensemble.simd.flow import loop

ON_X86 = pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names x86 processors")
NOISE = """
    import hashlib
    from ensemble.noise.draws import normals
    print(hashlib.sha256(normals(7, 1, range(16), 4000)).hexdigest())
"""


def doubling():
    def kernel(x):
        x[0] = x[0] + x[0]

    return Compiled("a test", (np.ndarray,), kernel)


def hard_triples(generator, count=4000):
    """Products and sums that cancel, tie or nearly tie, and some that leave the range of doubles."""

    def short(bits):
        return generator.integers(-(2**bits), 2**bits, count) * 2.0 ** generator.integers(-40, 10, count)

    a, b, c = generator.normal(size=(3, count))
    powers = generator.choice([-1.0, 1.0], (3, count)) * 2.0 ** generator.integers(-1074, 1023, (3, count))
    near = 2.0 ** -generator.integers(27, 52, count)
    odd = 2.0**53 + 2 * generator.integers(0, 2**20, count)
    triples = [
        (a, b, c),
        (a, b, -a * b),
        (short(27), short(27), c * 2.0**-150),
        (short(30), short(30), short(50)),
        (1 + near, np.sign(a) * (1 - near), odd),
        powers * generator.uniform(1, 2, (3, count)),
    ]
    return np.concatenate(triples, axis=1)


@pytest.mark.parametrize("width", [1, 4])
def test_without_the_instruction_fma_still_rounds_once(width, monkeypatch):
    def on_lanes(*numbers):
        def kernel(count, out, *rows):
            for k in loop(count):
                out.view(width)[k] = lanes.fma(*(row.view(width)[k] for row in rows))

        out = np.empty_like(numbers[0])
        Compiled("fma", (int, *[np.ndarray] * 4), kernel)(len(out) // width, out, *numbers)
        return out

    special = [0.0, -0.0, 1.0, -1.0, np.inf, np.nan, 5e-324, np.finfo(float).max]
    triples = np.hstack([hard_triples(np.random.default_rng(0)), np.reshape(np.meshgrid(*[special] * 3), (3, -1))])
    wanted = on_lanes(*triples)
    assert wanted[:50].tolist() == [float(Fraction(a) * Fraction(b) + Fraction(c)) for a, b, c in triples.T[:50]]
    monkeypatch.setattr(lanes, "has_fma", lambda: False)
    found = on_lanes(*triples)
    np.testing.assert_array_equal(found, wanted)
    assert (np.signbit(found) == np.signbit(wanted))[~np.isnan(wanted)].all()


@ON_X86
def test_a_generic_processor_draws_the_same_noise_and_says_that_it_is_slow():
    done = python(NOISE, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="", ENSEMBLE_CPU_NAME="")
    assert done.stdout.strip() == hashlib.sha256(normals(7, 1, range(16), 4000)).hexdigest()
    assert ("NUMBA_CPU_NAME=generic is set" in done.stderr) == target.has_fma()
    assert not python(NOISE, NUMBA_CPU_NAME="generic", ENSEMBLE_CPU_NAME="host").stderr


@ON_X86
@pytest.mark.slow
@pytest.mark.parametrize(("name", "features"), [("nonsense", "-sse2"), ("i386", ""), ("bdver2", "+xop,+fma4")])
def test_no_choice_of_processor_ends_the_process(name, features):
    done = python(NOISE, ENSEMBLE_CPU_NAME=name, ENSEMBLE_CPU_FEATURES=features)
    assert done.stdout.strip() == hashlib.sha256(normals(7, 1, range(16), 4000)).hexdigest()


@ON_LINUX
@pytest.mark.parametrize("kernels", [8, pytest.param(3000, marks=pytest.mark.slow)])
def test_kernels_load_wherever_there_is_room(kernels, tmp_path):
    program = """
        import math, mmap, sys
        import numpy as np
        from ensemble.simd.compiler import Compiled
        from ensemble.simd.lanes import intrinsic

        kept = [mmap.mmap(-1, 4096) for _ in range(5000)]  # fill the gaps, so that one page is free far away
        kept.append(mmap.mmap(-1, 3 * 2**30, prot=mmap.PROT_READ))
        for k in range(int(sys.argv[1])):
            def kernel(x):
                x[0] = intrinsic("cos", x[0] + (k + 0.5))
            kept[k].close()
            kept.append(compiled := Compiled("a test", (np.ndarray,), kernel))
            compiled(x := np.zeros(1))
            assert x[0] == math.cos(k + 0.5)
    """
    python(program, kernels, ENSEMBLE_CACHE_DIR=str(tmp_path))


def test_a_process_that_can_map_no_more_refuses_a_kernel(monkeypatch):
    monkeypatch.setattr(linking, "_COUNT_EVERY", 1)
    monkeypatch.setattr(linking, "mappings_left", lambda: 100)
    with pytest.raises(RunError, match="Go on in a new process"):
        doubling()


def test_llvm_is_not_started_without_memory(monkeypatch, tmp_path):
    monkeypatch.setenv("ENSEMBLE_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiler, "allowances", lambda: [Allowance(10**9, 10**9 - 10**6, "a limit")])
    with pytest.raises(RunError, match=r"compiling a test takes about 0\.07 GB, above the limit of a limit"):
        doubling()


@pytest.mark.parametrize("integer", [ctypes.c_int32, ctypes.c_int64])
def test_blas_reads_the_sizes_with_integers_of_either_width(integer, monkeypatch):
    sizes = []

    @ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 13)
    def gemm(*pointers):
        sizes.extend(integer.from_address(pointers[k]).value for k in (2, 3, 4, 7, 9, 12))

    monkeypatch.setitem(compiler.externals, "scipy_dgemm", lambda: ctypes.cast(gemm, ctypes.c_void_p).value)
    Compiled("a product", (np.ndarray,), lambda x: products.multiply(200, x, x, x))(np.zeros(200**2))
    assert sizes == [200] * 6


class Library:
    """A BLAS as threadpoolctl shows it, which has eight threads until it is told otherwise."""

    def __init__(self, internal_api, threading_layer, by_thread):
        self.internal_api, self.threading_layer = internal_api, threading_layer
        self._state = threading.local() if by_thread else SimpleNamespace()

    def get_num_threads(self):
        return getattr(self._state, "threads", 8)

    def set_num_threads(self, threads):
        self._state.threads = threads


def test_every_thread_is_limited_and_restored(monkeypatch):
    kinds = ("mkl", "intel", True), ("openblas", "openmp", True), ("openblas", "pthreads", False)
    libraries, seen = [Library(*kind) for kind in kinds], []
    monkeypatch.setattr(blas, "_libraries", lambda: libraries)
    entered, go_on = threading.Event(), threading.Event()

    def look():
        seen.append([library.get_num_threads() for library in libraries])

    def second():
        with blas.blas_threads(1):
            entered.set()
            go_on.wait()
            look()
        look()

    with blas.blas_threads(1):
        (thread := threading.Thread(target=second)).start()
        entered.wait()
    look()
    go_on.set()
    thread.join()
    assert seen == [[8, 8, 1], [1, 1, 1], [8, 8, 8]]


def test_accelerate_is_limited_by_its_own_means(monkeypatch):
    chosen = [0]
    newer = SimpleNamespace(BLASGetThreading=lambda: chosen[-1], BLASSetThreading=chosen.append)
    monkeypatch.setattr(accelerate, "_framework", lambda: newer)
    with blas.blas_threads(1):
        assert chosen[-1] == 1
    assert chosen[-1] == 0
    monkeypatch.setattr(accelerate, "_framework", SimpleNamespace)
    monkeypatch.setattr(os, "environ", {})
    with blas.blas_threads(1):
        assert os.environ["VECLIB_MAXIMUM_THREADS"] == "1" == blas.ONE_THREAD["VECLIB_MAXIMUM_THREADS"]
