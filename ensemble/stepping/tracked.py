"""A step function after each of whose steps something is accumulated in NumPy."""

from collections.abc import Callable

import numpy as np

from ..simd.compiler import c_type
from .carry import ENDED, FAILED, VALUES
from .context import SIGNATURE, time_in_step
from .interpreter import in_python
from .kernel import StepFunction

#: (values[number, path], the step's start, its length, its end) changes the accumulators among the values of the
#: paths that have not failed, and returns whether any of them has more to report.
AfterStep = Callable[[np.ndarray, float, float, float], bool]


def followed_by(
    inner: StepFunction,
    after: AfterStep,
    may_end: bool,
    rows: int,
    lanes: int,
    noises: int,
    errors: list[BaseException],
) -> StepFunction:
    """For carries of so many `rows` and `lanes`. If they `may_end`, they do once nothing is left to report."""
    take = c_type(SIGNATURE)(inner.address)

    def advance(steps: np.ndarray, carry: np.ndarray) -> None:
        one, (h, dt) = steps.copy(), (float(steps[0][name]) for name in ("h", "dt"))
        one["steps"] = 1
        for number in range(steps[0]["first"], steps[0]["first"] + steps[0]["steps"]):
            if errors or carry[ENDED, 0]:
                return
            take(*(array.ctypes.data for array in (inner.constants, inner.work, one, carry)))
            if (alive := carry[FAILED] == 0).any():
                values = carry[VALUES:, alive]
                goes_on = after(values, number * h, dt, time_in_step(number * h, dt, 1.0))
                carry[VALUES:, alive], carry[ENDED] = values, may_end and not goes_on
            one["first"] += 1
            for name in ("dW", "signs"):
                one[name] += np.uint64(8 * noises * lanes)

    return in_python(advance, rows, lanes, errors)._replace(nodes=inner.nodes)
