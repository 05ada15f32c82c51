"""Systems, schemes and increments that several test files share."""

import math
import textwrap

import numpy as np

import ensemble
from ensemble.paths.direct import integrate_with
from ensemble.paths.steppers import Stepper
from ensemble.schemes import scheme_of

BODY = ensemble.RigidBody(noise=0.5)
SCHEMES = ["midpoint", "energy-midpoint", "composed-midpoint", "heun", "lie-heun"]
#: The text of a study in NumPy, which holds the GIL and so runs in worker processes.
SPINS = textwrap.dedent("""
    import warnings
    import ensemble
    warnings.filterwarnings("ignore", "Doubtful", ensemble.EnsembleWarning)  # so few samples meet few clips
    initial = ensemble.Manakov(3).initial
    system = ensemble.LiePoisson("so(3)", initial, lambda X: X**3, [lambda X: 0.3 * X * abs(X)])
    study = ensemble.Convergence(system, t_end=0.3, levels=[4, 5], reference=11, samples=3000)
""")


def everything(n, **changes):
    settings = {"rotation": 1.5, "viscosity": 0.01, "drag": 0.1, "forcing": 0.05, "forcing_degrees": (2, 2)}
    settings["transport"] = [ensemble.from_harmonics(n, {(2, -1): 0.1})]
    return ensemble.SphereFlow(n, **settings | changes)


def planet(n, **changes):
    """The flow of known_planets.json."""
    settings = {"rotation": 1, "lamb": 10, "hyperviscosity": 1e-3, "drag": 0.1}
    fields = {"topography": {(2, -1): 0.2}, "source": {(3, 0): 0.4}, "transport": {(2, 0): 0.05}}
    settings |= {name: ensemble.from_harmonics(n, field) for name, field in fields.items()}
    return ensemble.SphereFlow(n, **settings | changes)


def field(n, seed):
    return ensemble.random_vorticity(n, seed, (1, min(n - 1, 6)))


def carrying(n, **changes):
    """The magnetic flow of known_planets.json, from other fields."""
    fields = {"initial": field(n, 1), "magnetic": 0.1 * field(n, 2), "tracers": [field(n, 3)]}
    return planet(n, **fields | {"resistivity": 0.02, "diffusivity": 0.01} | changes)


def ideal(n, **changes):
    return carrying(
        n, **dict.fromkeys(("drag", "hyperviscosity", "resistivity", "diffusivity"), 0), source=None, **changes
    )


def wave(n, l, m, size, angle):
    """size · cos m(longitude − angle) in the degree l."""
    return ensemble.from_harmonics(n, {(l, m): size * math.cos(m * angle), (l, -m): size * math.sin(m * angle)})


def in_numpy(system, h, dW, scheme="midpoint", signs=None):
    return integrate_with(Stepper(system, ensemble.Solver(), scheme_of(scheme), compiled=False), h, dW, signs)


def heun(X, psi, dt, dW):
    def field(Y):
        return psi(Y, dt, dW) @ Y - Y @ psi(Y, dt, dW)

    return X + (field(X) + field(X + field(X))) / 2


def increments(system, h, samples=3, steps=6, seed=0):
    return np.random.default_rng(seed).normal(size=(samples, steps, system.noises)) * math.sqrt(h)


def rossby_haurwitz(n=64):
    """Test 6 of Williamson and others (1992), with time in days. The wave moves east at 12.195° a day."""
    latitudes, longitudes = np.linspace(90, -90, 145), np.arange(0, 360, 2.5)
    phi, lam, K = np.radians(latitudes)[:, None], np.radians(longitudes), 0.67807
    field = 2 * K * np.sin(phi) - 30 * K * np.sin(phi) * np.cos(phi) ** 4 * np.cos(4 * lam)
    return ensemble.SphereFlow(n, ensemble.from_grid(n, field, latitudes=latitudes, longitudes=longitudes), 6.3003)


PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def free_spin(**changes):
    """In a bath, where its mean decays like exp(−t/2)."""
    return ensemble.Spins([[0.6, 0.0, 0.8]], **{"damping": 0.5, "temperature": 0.5} | changes)


def density_matrix(S):
    return (np.eye(2) + np.tensordot(S[:, 0], PAULI, 1)) / 2
