"""Types for the fields of frozen dataclasses that take many forms of a value, and keep one.

`initial: Given[ArrayLike | None, np.ndarray] = default(None)` takes the first type as an argument, and reads as
the second. At run time the annotation is the first type and the default is the plain value.
"""

import dataclasses
from typing import TYPE_CHECKING, Any, Generic, TypeVar

if TYPE_CHECKING:
    _Taken = TypeVar("_Taken")
    _Kept = TypeVar("_Kept")

    class Given(Generic[_Taken, _Kept]):
        def __get__(self, instance: object, owner: type | None = None) -> _Kept: ...

        def __set__(self, instance: object, value: _Taken) -> None: ...

else:

    class Given:
        def __class_getitem__(cls, types: tuple[object, object]) -> object:
            return types[0]


def default(value: object) -> Any:
    return value


def required() -> Any:
    """In the place of `default`, for a field that has none."""
    return dataclasses.field()
