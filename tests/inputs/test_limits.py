"""Input past each stated limit is refused by name, by a process that has little memory and little time."""

import subprocess
import sys

import pytest

PAST = {
    "Manakov(4097)": "4,096",
    "Manakov(moments=np.ones(10**5))": "4,096",
    "Zeitlin(10**5)": "4,096",
    "Zeitlin(4000)": "GB of harmonics",
    "SphereFlow(10**5)": "4,096",
    "SphereFlow(4000, forcing=1, forcing_degrees=(1, 3999))": "GB of harmonics",
    "random_vorticity(10**5)": "4,096",
    "PointVortices(initial=np.ones((3 * 10**6, 3)))": "4,096",
    "load_study('vortices.toml')": "4,096",
    "Spins(lattice=(10**4, 10**4, 10**4))": "4,194,304",
    "Spins(bonds=[[0, 10**9]])": "4,194,304",
    "Spins(bonds=np.broadcast_to([0, 1], (10**9, 2)))": "16,777,216",
    "Spins(np.ones((5 * 10**6, 3)))": "4,194,304",
    "Hamiltonian('su(10000)', [[0]], np.trace)": "4,096",
    "Hamiltonian('su(200)', random_vorticity(200), lambda X: np.trace(X @ X @ X @ X).real)": "2,000,000",
    "LiePoisson('so(300)', Manakov(300).initial, Quadratic(lambda X: X), [])": "16,384",
    "Convergence(body, levels=range(10**9))": "limit of 60",
    "Convergence(body, samples=1e13)": "1,000,000,000,000",
    "Convergence(body, t_end=1e9)": "steps a path",
    "Convergence(body, observables={str(k): 'sine' for k in range(10**5)})": "1,000",
    "Trajectories(body, samples=1e9)": "100,000,000",
    "Trajectories(body, t_end=1e7, save_every=1)": "100,000,000",
    "run(Trajectories(body, samples=1e8, t_end=1e3))": "memory",
    "run(Trajectories(body, samples=1e6, t_end=1e4, save_every=1), 'x.zarr')": "free space",
    "replay(Trajectories(body, t_end=1e7), 0)": "268,435,456",
    "Expectation(body, t_end=1, tolerance=0.1, times=10**9)": "100,000",
    "Expectation(body, times=10**4, observables={'a': lambda x: x[:, :1] * np.ones(1000)})": "1,048,576",
    "Expectation(body, derivatives=['noise'] * 10**6)": "limit of 64",
    "Equilibrium(body, lags=(1, 10**9))": "100,000",
    "Equilibrium(body, observables={'a': lambda x: x}, lags=(1, 10**5))": "100,000",
    "Equilibrium(body, lags=(1e12, 10))": "steps of",
    "Schedule(range(10**9), range(10**9))": "16,777,216",
    "Schedule([0, 1], np.broadcast_to(0.0, (2, 10**9)))": "268,435,456",
    "Schedule(range(10**4), [np.zeros(10**6)] * 10**4)": "268,435,456",
    "SphereFlow(64, tracers=[random_vorticity(64)] * 10**6)": "1,000",
    "Hamiltonian('spins', [1, 0, 0], np.sum, parameters={f'a{k}': 1 for k in range(10**5)})": "1,000",
    "Trajectories(body, observables={'a': huge})": "1,048,576",
    "Trajectories(body, observables={'a': TimeAverage(huge)})": "1,048,576",
    "Trajectories(body, observables={str(k): Reached('energy', k) for k in range(1001)})": "limit of 1,000",
    "Sweep(Convergence(body), {'seed': range(10**12)})": "100,000",
    "Sweep(Convergence(body), {'seed': range(1000), 'samples': range(1, 1000)})": "100,000",
}
SCRIPT = """
import sys
import numpy as np
from ensemble import *

body = RigidBody()
huge = lambda x: np.broadcast_to(x[:, :1], (len(x), 10**9))
for call in sys.argv[1:]:
    try:
        eval(call)
        print("accepted")
    except (InputError, MemoryError) as error:
        print(repr(error)[:400])
"""


@pytest.mark.slow
def test_input_past_each_limit_is_refused_under_a_cap(tmp_path):
    resource = pytest.importorskip("resource")

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (2 * 2**30,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (60, 60))

    (tmp_path / "many.csv").write_text("x,y,z\n" + "0.6,0,0.8\n" * 3 * 10**6)
    (tmp_path / "vortices.toml").write_text(
        '[system]\nname = "point-vortices"\ninitial = "many.csv"\n[trajectories]'
    )
    words = [sys.executable, "-c", SCRIPT, *PAST]
    done = subprocess.run(words, cwd=tmp_path, preexec_fn=cap, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    answers = zip(PAST.items(), done.stdout.splitlines(), strict=True)
    assert {call: answer for (call, limit), answer in answers if limit not in answer} == {}
