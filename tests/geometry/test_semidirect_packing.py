"""Active and passive fields on every packing and with every scheme, against plain block matrices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytest

import ensemble
from ensemble.geometry.algebras import Algebra
from ensemble.geometry.packings import Semidirect, fastest
from ensemble.geometry.states import FieldStates
from ensemble.paths.steppers import Stepper
from ensemble.schemes import BUILT_IN, scheme_of
from ensemble.simd.blas import blas_threads
from ensemble.stepping.kernel import Field
from ensemble.systems.base import System

H = 0.02


def _half_psi(step, context, active):
    size = step.packing.base.size

    def half_psi(y, p, mode):
        for k in step.space.entries(size):
            p[k] = 0.5 * context.dt * step.constants[k] * y[k]
            if active:
                p[k + size] = 0.5 * context.dt * step.constants[k + size] * y[k + size]

    return half_psi


@dataclass(frozen=True, eq=False, repr=False)
class Weighted(FieldStates, System):
    """P and B are M and C, with a weight on each packed number. `units` are those of the fields."""

    algebra: str
    active: bool
    passive: int
    units: tuple = (1.0, 1.0, 1.0, 1.0)
    amounts: tuple = (1.0, 1.0, 1.0, 1.0)
    noises = 0

    @cached_property
    def packing(self):
        return Semidirect.of(fastest(Algebra.named(self.algebra)), active=self.active, passive=self.passive)

    @cached_property
    def initial(self):
        algebra = self.packing.algebra
        real, imag = np.random.default_rng(1).normal(size=(2, 4, algebra.order, algebra.order))
        fields = algebra.base.project(real + 1j * imag) / np.sqrt(algebra.order)
        return (fields * np.multiply(self.units, self.amounts)[:, None, None])[: algebra.fields]

    @cached_property
    def weights(self):
        base, (of_M, of_C) = self.packing.base, self.units[:2]
        weights = 1 + np.arange(base.size) % 3
        if base.size == base.algebra.order**2:  # folded: symmetric, and zero on the diagonal, to stay in su(n)
            i = np.arange(base.algebra.order)
            weights = (abs(i[:, None] - i) % 3).ravel()
        return np.array([weights / of_M, -weights * (of_M / of_C / of_C)])

    def psi(self, Y, dt, dW, t=0.0):
        base, fields = self.packing.base, self.packing.algebra.fields_of(Y)
        parts = [base.unpack(dt * self.weights[k] * base.pack(fields[:, k])) for k in range(1 + self.active)]
        return self.packing.algebra.generator(*parts)

    @cached_property
    def compiled_field(self):
        return Field(_half_psi, (self.active,), self.weights.ravel())

    def energy(self, states, t=0.0):
        return np.zeros(len(states))


def in_numpy(system, steps, scheme="midpoint"):
    stepper = Stepper(system, ensemble.Solver(), scheme_of(scheme), compiled=False)
    X, none = system.matrices(system.initial[None]), np.zeros((1, 0))
    with blas_threads(1), np.errstate(all="ignore"):
        for _ in range(steps):
            X, _ = stepper.in_numpy.step(X, 0.0, H, none, none, np.array([system.size]))
    return system.from_matrices(X)[0]


def compiled(system, steps, scheme="midpoint"):
    return ensemble.integrate(system, H, np.zeros((1, steps, 0)), scheme=scheme)[0]


def cayley(X, psi, dt, dW):
    """The midpoint rule as a user may write it, for any square matrices."""
    identity, Y = np.eye(X.shape[-1]), X
    for _ in range(40):
        P = psi(Y, dt, dW) / 2
        Y = np.linalg.solve(identity - P, X) @ np.linalg.inv(identity + P)
    return (identity + P) @ Y @ (identity - P)


CASES = [("so(3)", True, 0), ("su(2)", True, 1), ("so(4)", True, 2), ("su(3)", False, 2), ("su(24)", True, 2)]
SLOW_CASES = [("so(3)", False, 1), ("su(3)", True, 1), ("so(32)", True, 1), ("su(25)", False, 1)]


@pytest.mark.parametrize("case", CASES + [pytest.param(case, marks=pytest.mark.slow) for case in SLOW_CASES])
def test_the_midpoint_rule_is_that_of_the_block_matrices(case):
    system = Weighted(*case)
    plain = in_numpy(system, 12, cayley)
    assert np.abs(plain - system.initial).max(axis=(1, 2)).min() > 1e-3
    np.testing.assert_allclose(in_numpy(system, 12), plain, rtol=0, atol=1e-13)
    np.testing.assert_allclose(compiled(system, 12), plain, rtol=0, atol=1e-13)


@pytest.mark.parametrize("scheme", [name for name in BUILT_IN if name != "midpoint"])
@pytest.mark.parametrize("case", [("su(2)", True, 1), pytest.param(("su(24)", True, 1), marks=pytest.mark.slow)])
def test_each_kernel_is_its_scheme_in_numpy(case, scheme):
    system = Weighted(*case)
    np.testing.assert_allclose(compiled(system, 5, scheme), in_numpy(system, 5, scheme), rtol=0, atol=1e-13)
    np.testing.assert_allclose(in_numpy(system, 5, scheme), in_numpy(system, 5), rtol=0, atol=2e-3)


@pytest.mark.parametrize("amounts", [(1, 1, 1, 1), (0, 1, 1, 0), (1, 0, 1, 1)])
@pytest.mark.parametrize(
    ("case", "scheme"),
    [(("su(2)", True, 1), name) for name in ("midpoint", "heun", "lie-heun")] + [(CASES[-1], "midpoint")],
)
def test_each_field_may_have_its_own_unit_or_be_zero(case, scheme, amounts):
    expected = in_numpy(Weighted(*case, amounts=amounts), 8, scheme)
    for units in (1e40, 1e-9, 1e60, 1e-50), (1e-30, 1e12, 1e-70, 1e3):
        system = Weighted(*case, units, amounts)
        for advance in in_numpy, compiled:
            found = advance(system, 8, scheme) / np.array(units)[: len(expected), None, None]
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13)
