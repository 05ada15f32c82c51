"""Python runs this at its start under Wine, and nowhere else.

Before Python 3.13, Dask refines the coarse clocks of Windows by waiting for five equal readings. Wine's clocks are
so fine that it would wait for ever. They are therefore made to tick as on Windows.
"""

import time

_TICK = 1 / 64


def _coarse(clock):
    return lambda: clock() // _TICK * _TICK


time.time, time.monotonic = _coarse(time.time), _coarse(time.monotonic)
