"""Schedules and parameters, as a study file or the command line gives them."""

from collections.abc import Callable, Collection, Mapping

from ..errors import InputError
from ..systems.time.schedule import Schedule
from ..validation import checks
from .documents import key_of, require_known, slug_of
from .numbers import numbers


def read_schedule(
    key: str, table: Mapping[str, object], read_values: Callable[[str, object], object] = numbers
) -> Schedule:
    """From `{ times = […], values = […], kind = "steps" }`."""
    given = {key_of(name): value for name, value in table.items()}
    require_known(given, ("times", "values", "kind"), f"in the schedule of {key}")
    if missing := [name for name in ("times", "values") if name not in given]:
        raise InputError(f"the schedule of {key} needs {missing[0]}, as in {{ times = [0, 5], values = […] }}.")
    times, values = numbers(f"{key}.times", given["times"]), read_values(f"{key}.values", given["values"])
    try:
        return Schedule(times, values, slug_of(str(given.get("kind", "linear"))))  # type: ignore[arg-type]
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def read_parameter(name: str, value: object) -> object:
    """A number, an array, a flag or a schedule."""
    return read_schedule(name, value) if isinstance(value, Mapping) else numbers(name, value)


def parameter_named(written: str, names: Collection[str]) -> str:
    """Letter case counts only where it tells two parameters apart."""
    alike = [name for name in names if key_of(name) == key_of(written)]
    if written.strip() in names or len(alike) == 1:
        return written.strip() if written.strip() in names else alike[0]
    choices = checks.suggestion(written, names) if names else "This system has none."
    raise InputError(f"unknown parameter {written!r}. {choices}")


def read_parameters(table: object, present: Mapping[str, object]) -> dict[str, object]:
    """The `present` parameters, with those of the table changed."""
    if not isinstance(table, Mapping):
        raise InputError(f"parameters are set one by one, as in parameters.J=2, not to {checks.shown(table)}.")
    changed = {parameter_named(name, present): read_parameter(name, value) for name, value in table.items()}
    return {**present, **changed}
