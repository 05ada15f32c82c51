"""The ways in which a run can end badly, or end with a result that needs a second look."""


class InputError(ValueError):
    """A value, file or store that cannot be used. Raised before any work is done."""


class RunError(RuntimeError):
    """A run that started and could not finish. What it had stored is kept."""


class ConvergenceError(RunError):
    """A step whose fixed-point iteration did not converge."""


class EnsembleWarning(UserWarning):
    """A result or input that may mislead: a doubtful error bar, dropped samples, a gradient that does not fit."""
