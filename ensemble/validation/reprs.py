"""A repr that fits on a line or two, whatever the size of the arrays."""

import dataclasses

import numpy as np

_LISTED = 8


def brief(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, np.ndarray):
        small = value.size <= _LISTED and value.dtype.kind != "c"
        return brief(value.tolist()) if small else f"<{'×'.join(map(str, value.shape))} array>"
    if isinstance(value, dict):
        return f"<{', '.join(map(str, value))}>" if len(value) <= _LISTED else f"<{len(value)} items>"
    if isinstance(value, list | tuple):
        if len(value) > _LISTED:
            return f"<{len(value)} {'functions' if callable(value[0]) else 'numbers'}>"
        return f"[{', '.join(map(brief, value))}]"
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return short_repr(value)
    return getattr(value, "__name__", type(value).__name__) if callable(value) else repr(value)


def _is_set(instance: object, field: dataclasses.Field[object]) -> bool:
    """Keywords are left out at their defaults."""
    default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
    value = getattr(instance, field.name)
    comparable = isinstance(value, type(default)) or (isinstance(value, np.ndarray) and isinstance(default, float))
    return field.repr and not (field.kw_only is True and comparable and np.all(value == default))


def short_repr(instance: object) -> str:
    """A dataclass by its arguments, without those that are unset."""
    fields = dataclasses.fields(instance)  # type: ignore[arg-type]
    values = {field.name: getattr(instance, field.name) for field in fields if _is_set(instance, field)}
    shown = (f"{name}={brief(value)}" for name, value in values.items() if value is not None)
    return f"{type(instance).__name__}({', '.join(shown)})"
