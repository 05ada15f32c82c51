"""The turn e^Ω X e^−Ω of each packing: at any angle, and over long runs."""

import functools

import numpy as np
import pytest
from helpers import random_element

from ensemble.geometry.algebras import Algebra
from ensemble.geometry.packings import Semidirect, fastest
from ensemble.geometry.packings.sites import spin_packing
from ensemble.simd.compiler import Compiled
from ensemble.simd.flow import loop
from ensemble.simd.lanes import convert
from ensemble.simd.memory import Workspace, aligned

PLAIN = {
    "vector": fastest(Algebra("so", 3)),
    "spins": spin_packing(70),
    "real": fastest(Algebra("so", 5)),
    "complex": fastest(Algebra("su", 3)),
    "copies": fastest(Algebra("sp", 2, 2)),
    "large real": fastest(Algebra("so", 33)),
    "large complex": fastest(Algebra("su", 25)),
}
SEMIDIRECT = {
    "passive": Semidirect.of(PLAIN["complex"], active=False, passive=2),
    "both": Semidirect.of(PLAIN["real"], passive=1),
}
PACKINGS = PLAIN | SEMIDIRECT


@functools.cache
def compiled(packing):
    def kernel(work, x, omega, steps):
        x, omega = x.view(packing.lanes), omega.view(packing.lanes)
        arithmetic = packing.arithmetic(Workspace(work, packing.lanes))
        arithmetic.begin(x, arithmetic.extent(x))
        for number in loop(steps):
            arithmetic.turning(omega, number, convert(False, None, packing.lanes))(x, x)

    return Compiled("a turn", (np.ndarray, np.ndarray, np.ndarray, int), kernel)


def turned(packing, X, omega, steps=1):
    columns = aligned(2, packing.size, packing.lanes)
    columns[:] = packing.pack(X).T, packing.pack(omega).T
    if getattr(packing.algebra, "active", False):  # on lanes P comes first, and then B
        columns[1, : 2 * packing.base.size] = np.roll(columns[1, : 2 * packing.base.size], packing.base.size, 0)
    compiled(packing)(aligned(10**5), *columns, steps)
    return packing.unpack(columns[0].T)


def state_and_generator(packing, angle):
    """For each lane. The lanes' angles fall from this one to half of it."""
    algebra, generator = packing.algebra, np.random.default_rng(0)
    name, angles = f"{algebra.family}({algebra.n})", np.linspace(angle, angle / 2, packing.lanes)
    is_semidirect = isinstance(packing, Semidirect)
    axes = (algebra.fields,) if is_semidirect else algebra.shape[:-2]
    X = np.array([random_element(name, generator, axes) for _ in angles])
    omega = np.array([own * random_element(name, generator, axes) for own in angles])
    if is_semidirect:
        return algebra.matrices(X), algebra.generator(omega[:, 0], omega[:, 1] if algebra.active else None)
    return X, omega


@pytest.mark.parametrize("name", PACKINGS)
def test_a_turn_is_the_exponentials_at_any_angle(name):
    packing, algebra = PACKINGS[name], PACKINGS[name].algebra
    for angle in (0, 1e-200, *np.geomspace(1e-3, 300, 40)):
        X, omega = state_and_generator(packing, angle)
        U = np.eye(X.shape[-1]) + algebra.expm1(omega)
        error = np.abs(turned(packing, X, omega) - U @ X @ algebra.adjoint(U)).max()
        assert error < 4e-15 * max(1, angle) ** (2 if name == "both" else 1), angle  # there M grows with the angle


@pytest.mark.parametrize("angle", [0.1, 0.9])
@pytest.mark.parametrize("name", ["vector", "real", "complex", "large complex"])
def test_a_steady_turn_moves_the_eigenvalues_only_as_a_random_walk_of_roundings_does(name, angle):
    packing, steps = PLAIN[name], {"vector": 10**6, "large complex": 10**4}.get(name, 10**5)
    X, omega = state_and_generator(packing, angle)
    before, after = (np.linalg.eigvalsh(1j * state) for state in (X, turned(packing, X, omega, steps)))
    assert np.abs(after - before).max() < 2 * 2**-52 * np.sqrt(steps)
