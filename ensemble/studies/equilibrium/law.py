"""Where paths can go in the long run: whether there is a stationary law, and states from which to look for it."""

import numpy as np

from ...errors import InputError
from ...geometry import harmonics
from ...geometry.algebras import adjoint
from ...geometry.packings import Semidirect
from ...geometry.states import VectorStates
from ...noise import streams
from ...noise.draws import normals
from ...systems.base import System
from ...systems.sphere.damping import Damping
from ...systems.sphere.flow import SphereFlow


def require_stationary_law(system: System) -> None:
    """Refuse what is known to have none."""
    if system.driven:
        raise InputError(
            "this system depends on time, so it has no stationary law. Hold its arguments constant, or follow "
            "it in time with Expectation or Trajectories."
        )
    if not system.noisy:
        raise InputError(
            "this system has no noise, so its paths never forget their starts, and it has no equilibrium. Give "
            "it noise, or a bath with damping and temperature above zero; or follow it with Trajectories."
        )
    if isinstance(system, SphereFlow):
        _require_damping(system)
    elif isinstance(system.packing, Semidirect) and not system.heat_bath.noisy:
        raise InputError(
            "the orbits of a semidirect product are unbounded, and noise spreads paths over them for ever, so "
            "there is no stationary law. Follow this system in time with Expectation or Trajectories."
        )


def _decay_rates(flow: SphereFlow) -> np.ndarray:
    """Of each harmonic of the vorticity."""
    return Damping(flow.drag, flow.viscosity, flow.hyperviscosity).rates(harmonics.degrees(flow.n))


def _require_damping(flow: SphereFlow) -> None:
    degrees, rates = harmonics.degrees(flow.n), _decay_rates(flow)
    driven = np.zeros(len(degrees), bool)
    if flow.forcing and flow.forcing_degrees:
        driven |= (flow.forcing_degrees[0] <= degrees) & (degrees <= flow.forcing_degrees[1])
    if flow.source is not None:
        source = np.abs(harmonics.analyse(np.asarray(flow.source)[None])[0])
        driven |= source > 1e-12 * source.max()
    if (undamped := degrees[driven & (rates == 0) & (degrees > 0)]).size:
        remedy = "Give it drag: viscosity spares the degree 1." if rates.any() else "Give it drag or viscosity."
        raise InputError(
            f"this flow is driven at the degree {undamped[0]:g}, where nothing damps it, so its energy grows for "
            f"ever and it has no stationary law. {remedy}"
        )
    if flow.is_magnetic and not (rates.any() or flow.resistivity):
        raise InputError(
            "without damping, the orbits of a magnetic flow are unbounded, and noise spreads paths over them for "
            "ever, so there is no stationary law. Give it drag or viscosity."
        )


def two_groups(system: System, samples: range, seed: int, stream: int) -> np.ndarray:
    """Starts: the system's own state for the even samples, and a state far from it for each odd one."""
    stream = streams.of_starts(stream)
    if isinstance(system, SphereFlow) and _decay_rates(system).any():
        far = _stirred(system, normals(seed, stream, samples, len(harmonics.degrees(system.n))).T)
    else:
        far = system.on_orbit(np.ascontiguousarray(normals(seed, stream, samples, system.orbit_draws).T))
    states = np.array(far, np.result_type(far, system.initial))
    states[samples.start % 2 :: 2] = system.initial
    return states


def _stirred(flow: SphereFlow, draws: np.ndarray) -> np.ndarray:
    """A damped flow has no orbit. It gets random vorticity, as strong as it will have, but in larger eddies.

    Harmonics that do not decay, and the fields that the flow carries, stay as they are: they may be kept.
    """
    degrees, rates = harmonics.degrees(flow.n), _decay_rates(flow)
    decays = (rates > 0) & (degrees > 0)
    states = np.repeat(flow.initial[None].astype(complex), len(draws), axis=0)
    vorticity = states[:, 0] if flow.initial.ndim == 3 else states
    own = harmonics.analyse(vorticity[:1])[0]
    norm = max(np.linalg.norm(own[decays]), flow.norms(0.0, 4 / rates[decays].min())[0])
    random = draws * decays / np.maximum(degrees, 1)
    random *= norm / np.linalg.norm(random, axis=1, keepdims=True)
    vorticity[:] = harmonics.synthesise(np.where(decays, random, own))
    return states


def has_fixed_spectrum(system: System) -> bool:
    """Whether the matrices that stand for its states keep their eigenvalues."""
    return not (isinstance(system, SphereFlow) or isinstance(system.packing, Semidirect))


def back_on_orbits(system: System, states: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """The nearest states with these spectra [state, copy, eigenvalue]."""
    if isinstance(system, VectorStates):
        vectors = states.reshape(len(states), -1, 3)
        lengths = np.sqrt(np.einsum("sik,sik->si", vectors, vectors))
        wanted = spectra[..., -1] * (1 if system.packing.algebra.family == "so" else 2)
        return (vectors * (wanted / np.where(lengths > 0, lengths, 1))[..., None]).reshape(states.shape)
    values, V = np.linalg.eigh(1j * system.matrices(states))
    X = -1j * (V * spectra.reshape(values.shape)[..., None, :]) @ adjoint(V)
    return system.from_matrices(system.packing.algebra.project(X))
