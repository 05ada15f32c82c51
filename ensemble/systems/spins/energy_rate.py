"""The expected rate at which the energy of spins changes, at a given state. Its stationary mean is exactly zero.

With g = ∇ᵢE and v = a − λg, the drift (S × v) × S adds |S|² v·g − (S·v)(S·g) for each spin. The noise turns each
spin evenly, and so adds −λkT l(l+1) times the part of the energy that has the degree l in that spin.
"""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def _blocks(rows: np.ndarray, columns: np.ndarray, matrices: np.ndarray, spins: int) -> "csr_array":
    """A matrix on whole states, from a number or a 3×3 matrix for each pair of sites."""
    import scipy.sparse

    if matrices.ndim < 2:
        scalars = (np.broadcast_to(matrices, len(rows)), (rows, columns))
        return scipy.sparse.kron(scipy.sparse.coo_array(scalars, (spins, spins)), np.eye(3), format="csr")
    k = np.arange(3)
    values, *places = np.broadcast_arrays(
        matrices, 3 * rows[:, None, None] + k[:, None], 3 * columns[:, None, None] + k
    )
    return scipy.sparse.csr_array((values.ravel(), [each.ravel() for each in places]), (3 * spins, 3 * spins))


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ikb,ikb->ib", a, b)


class EnergyRate:
    """For constant couplings. `field` and `torque` are [site, 3], with one site where that is enough."""

    def __init__(
        self,
        spins: int,
        pairs: np.ndarray,
        exchange: np.ndarray,
        anisotropy: np.ndarray,
        field: np.ndarray,
        torque: np.ndarray,
        damping: float,
        temperature: float,
    ) -> None:
        J = _blocks(pairs[:, 0], pairs[:, 1], exchange, spins)
        D = anisotropy if anisotropy.ndim > 1 else anisotropy[..., None, None] * np.diag([0.0, 0.0, 1.0])
        # The trace moves no spin, and adds a constant to the energy.
        D = D + D.swapaxes(-1, -2) - np.trace(D, axis1=-2, axis2=-1)[..., None, None] * np.eye(3) * 2 / 3
        self._exchange = (J + J.T).tocsr()
        self._exchange.eliminate_zeros()
        self._anisotropy = _blocks(np.arange(spins), np.arange(spins), D, spins) if D.any() else None
        self._field, self._torque = field[..., None], torque[..., None]
        self._damping, self._temperature = damping, temperature

    def __call__(self, states: np.ndarray) -> np.ndarray:
        columns = np.ascontiguousarray(states.reshape(len(states), -1).T)
        S = columns.reshape(-1, 3, len(states))
        g = (self._exchange @ columns).reshape(S.shape)
        if self._field.any():
            g -= self._field
        along = _dot(S, g)
        laplacian = -2 * along
        if self._anisotropy is not None:
            own = (self._anisotropy @ columns).reshape(S.shape)
            g, second_degree = g + own, _dot(S, own)
            along, laplacian = along + second_degree, laplacian - 3 * second_degree
        squares = _dot(S, S)
        rate = self._damping * (self._temperature * laplacian + along * along - squares * _dot(g, g))
        if self._torque.any():
            rate += squares * (self._torque * g).sum(axis=1) - (self._torque * S).sum(axis=1) * along
        return rate.sum(axis=0)
