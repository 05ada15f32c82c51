"""What the recorded Hamiltonians make of the time, and of the parameters that change with it."""

import numpy as np

from ...autodiff.tape import Part, Tape
from ..time.inputs import Inputs
from ..time.signals import Signal, few_columns, in_batches, switches_of, tape_rows

_WHOLE_UP_TO = 2000  # rows of a tape whose values are followed too


def signals_of(energies: Tape, inputs: Inputs, probe: np.ndarray) -> list[Signal]:
    """The factors that depend on time alone, and the values at one packed state: a spot may sweep across it."""
    first_shared, whole = len(energies.constants) + energies.size, energies.rows <= _WHOLE_UP_TO

    def arguments(times: np.ndarray) -> np.ndarray:
        return np.column_stack([np.tile(probe, (len(times), 1)), times, inputs.rows_where_defined(times)])

    def signal(name: str, part: Part) -> Signal:
        factors = np.intersect1d(part.code[:, 2:], energies.prepare.code[:, 1])
        rows = np.append(factors, part.outputs) if whole else factors

        def values(times: np.ndarray) -> np.ndarray:
            return few_columns(tape_rows(energies, arguments(times), rows, whole=whole))

        switches = in_batches(switches_of(energies, arguments, whole=whole), energies.rows)
        return Signal(name, in_batches(values, energies.rows), energies.rows, switches, np.abs(energies.constants))

    def changes(part: Part) -> bool:
        read = part.code[:, 2:]
        return bool(np.isin(read, energies.prepare.code[:, 1]).any() or (whole and (read == first_shared).any()))

    parts = zip(("hamiltonian", "noise_hamiltonians"), energies.parts, strict=True)
    return [signal(name, part) for name, part in parts if changes(part)]
