"""States drawn uniformly from an orbit: Q X Q*, with Q from the group's Haar measure."""

import numpy as np

from .algebras import Algebra, adjoint
from .packings import Packing, Vectors


def draws_for(packing: Packing) -> int:
    """The normal draws that one state takes."""
    algebra = packing.algebra
    per_copy = 3 if isinstance(packing, Vectors) else algebra.order**2 * (2 if algebra.family == "su" else 1)
    return packing.copies * per_copy


def turned(packing: Packing, X: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Matrices [batch, …] on the orbit of X, from normals[batch, draw]. Each copy is turned on its own."""
    algebra = packing.algebra
    if isinstance(packing, Vectors):  # a direction for each vector
        z = normals.reshape(len(normals), -1, 3)
        lengths = np.linalg.norm(X, axis=(-1, -2)).reshape(-1, 1) / np.sqrt(packing.metric)
        single = Vectors(Algebra(algebra.family, algebra.n))
        vectors = z * (lengths / np.linalg.norm(z, axis=-1, keepdims=True))
        return single.unpack(vectors.reshape(-1, 3)).reshape(len(z), *algebra.shape)
    Q = _haar(algebra, normals.reshape(len(normals), *algebra.shape[:-2], -1))
    return algebra.project(Q @ X @ adjoint(Q))


def _haar(algebra: Algebra, normals: np.ndarray) -> np.ndarray:
    """The unitary factor of a Gaussian matrix over the reals, complex numbers or quaternions."""
    parts = np.moveaxis(normals.reshape(*normals.shape[:-1], -1, algebra.n, algebra.n), -3, 0)
    G = parts[0] if algebra.family == "so" else parts[0] + 1j * parts[1]
    if algebra.family == "sp":
        B = parts[2] + 1j * parts[3]
        G = np.block([[G, B], [-B.conj(), G.conj()]])
    U, _, V = np.linalg.svd(G)
    Q = U @ V
    if algebra.family == "so":  # a reflection would change the Pfaffian's sign, which the flow keeps
        Q[..., 0] *= np.sign(np.linalg.det(Q))[..., None]
    return Q
