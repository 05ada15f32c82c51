"""A short study of each kind, for the tests of other machines and other readers. A new kind is one more line.

It needs nothing but the package, since an emulated Python imports it too.
"""

import numpy as np

import ensemble

TOP = ensemble.RigidBody(noise=0.5)


def wavy_ring():
    def energy(S):
        return np.sum(np.sin((S * np.roll(S, 1, axis=0)).sum(axis=1)))

    return ensemble.Hamiltonian("spins", np.eye(3), energy, damping=0.2, temperature=0.5)


def flow():
    """Large enough for its products to go to BLAS."""
    return ensemble.SphereFlow(24, ensemble.random_vorticity(24, 1, (2, 6)), rotation=1.0, viscosity=1e-3)


STUDIES = {
    "ladder": lambda: ensemble.Convergence(TOP, t_end=0.25, levels=[4, 5, 6], reference=8, samples=300),
    "paths": lambda: ensemble.Trajectories(
        TOP, t_end=0.5, h=2**-5, samples=3, observables={"z": lambda x: x[:, 2]}
    ),
    "expectation": lambda: ensemble.Expectation(TOP, t_end=0.5, times=2, tolerance=0.03),
    "equilibrium": lambda: ensemble.Equilibrium(TOP, tolerance=0.1, lags=(1, 2)),
    "sweep": lambda: ensemble.Sweep(ensemble.Trajectories(TOP, t_end=0.25, h=2**-4), {"system.noise": [0.1, 0.2]}),
    "hamiltonian": lambda: ensemble.Trajectories(wavy_ring(), t_end=0.25, h=2**-5, samples=2),
    "flow": lambda: ensemble.Trajectories(flow(), t_end=0.05, h=0.01),
}
