"""What an emulated Python runs: `guest.py TASK FOLDER`. It leaves its results in the folder."""

import mmap
import os
import signal
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

#: Many blocks, so that some are stored and others are not when its driver is killed.
LONG = """
[system]
name = "rigid-body"
noise = 0.5

[trajectories]
t_end = 0.25
h = 0.0625
samples = 4000
save_states = false
"""


def kernels():
    """The noise, steps with a user's sine, a call into the C library, and one into BLAS."""
    import each_kind

    import ensemble
    from ensemble.noise.draws import normals
    from ensemble.simd import elementary
    from ensemble.simd.compiler import Compiled

    def sine(x):
        x.view(4)[0] = elementary.sin(x.view(4)[0])

    sines, ring = np.array([0.5, 3e9, 1e15, -1e22]), each_kind.wavy_ring()
    Compiled("the sine", (np.ndarray,), sine)(sines)
    dW = 0.1 * normals(3, 0, range(2), 4 * ring.noises).T.reshape(2, 4, -1)
    return {
        "noise": normals(2**63 + 5, 1, range(2**32 - 8, 2**32 + 9), 2001),
        "sines": sines,
        "ring": ensemble.integrate(ring, 0.01, dW),
        "flow": ensemble.integrate(each_kind.flow(), 0.01, np.zeros((1, 2, 0))),
    }


def as_apple_silicon(folder):
    """Kernels as for macOS on an M1: Mach-O objects, with Apple's names and calling convention."""
    from llvmlite import binding

    binding.get_process_triple = lambda: "arm64-apple-darwin23.0.0"
    binding.get_host_cpu_name = lambda: "apple-m1"
    binding.get_host_cpu_features = binding.targets.FeatureMap
    from ensemble.simd import compiler

    # Each kernel finds one free page beyond 5 GiB, so that its code lies far from its constants and from libm.
    link, kept = compiler.link, []

    def link_far(*arguments):
        pages = [mmap.mmap(-1, 4096) for _ in range(2000)]
        kept.extend([*pages, mmap.mmap(-1, 5 * 2**30, prot=0)])
        pages[0].close()
        return link(*arguments)

    compiler.link = link_far
    np.savez(folder / "kernels.npz", **kernels())


def run_each_kind_and_be_killed(folder):
    import each_kind

    import ensemble
    from ensemble.storage.journal import Journal

    np.savez(folder / "kernels.npz", **kernels())
    for name, study in each_kind.STUDIES.items():
        ensemble.run(study(), folder / f"{name}.zarr", workers=2)
    (folder / "long.toml").write_text(LONG)
    ensemble.run(ensemble.load_study(folder / "long.toml"), folder / "direct.zarr", workers=1)

    append = Journal.append

    def append_and_die(*arguments, **facts):
        append(*arguments, **facts)
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))  # on Windows, SIGTERM kills outright

    Journal.append = append_and_die
    ensemble.run(ensemble.load_study(folder / "long.toml"), folder / "killed.zarr", workers=1)


def resume(folder):
    """Each finished store gives all its blocks back, and the command goes on with the killed one."""
    import each_kind

    import ensemble
    from ensemble.cli.app import main
    from ensemble.runtime.pools import Local

    start_workers, Local.open = Local.open, None
    for name, study in each_kind.STUDIES.items():
        ensemble.run(study(), folder / f"{name}.zarr", workers=2)
    Local.open = start_workers
    sys.argv[1:] = "run", str(folder / "long.toml"), "--out", str(folder / "killed.zarr"), "--workers", "1"
    main()


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]))
