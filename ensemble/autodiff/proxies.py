"""Stand-ins for a user's objects and classes, through which their methods are recorded like plain functions.

A method finds its helpers through `self`, so `self` must give them adapted. What is assigned to a stand-in stays
with it, and no symbol is left behind in the user's object.
"""

import functools
import inspect
from collections.abc import Callable
from types import FunctionType, MethodType

from .arrays import Operand

Adapt = Callable[[Operand], Operand]
_ARITHMETIC = ("add", "sub", "mul", "truediv", "matmul", "pow")
#: Python looks these up on the type, past `__getattribute__`.
_SPECIAL = [
    *("call", "getitem", "setitem", "iter", "len", "contains", "bool", "float", "index", "neg", "enter", "exit"),
    *(prefix + name for name in _ARITHMETIC for prefix in ("", "r", "i")),
]


def proxy_of(target: object, adapt: Adapt) -> Operand:
    assigned: dict[str, object] = {}

    def attribute(proxy: object, name: str) -> object:
        if name in ("__class__", "__proxied__"):  # so that isinstance and super() work
            return type(target) if name == "__class__" else target
        if name in assigned:
            return assigned[name]
        found = inspect.getattr_static(target, name, None)
        if isinstance(found, property | functools.cached_property) and not isinstance(target, type):
            return adapt(found.fget if isinstance(found, property) else found.func)(proxy)
        return adapt(getattr(target, name))

    def special(name: str) -> Callable[..., object]:
        return lambda proxy, *arguments, **options: attribute(proxy, name)(*arguments, **options)  # type: ignore[operator]

    methods: dict[str, object] = {
        "__getattribute__": attribute,
        "__setattr__": lambda proxy, name, value: assigned.update({name: value}),
        "__eq__": lambda proxy, other: target == getattr(other, "__proxied__", other),
        "__hash__": lambda proxy: hash(target),
    }
    if isinstance(target, type):
        methods["__call__"] = lambda proxy, *arguments, **options: _instance(target, adapt, arguments, options)
        methods["__instancecheck__"] = lambda proxy, instance: isinstance(instance, target)
    else:
        methods |= {name: special(name) for name in (f"__{s}__" for s in _SPECIAL) if hasattr(type(target), name)}
        if "__iter__" in methods:
            methods["__iter__"] = lambda proxy: map(adapt, special("__iter__")(proxy))  # type: ignore[call-overload]
    return type("Proxy", (), methods)()


def _instance(kind: type, adapt: Adapt, arguments: tuple[object, ...], options: dict[str, object]) -> Operand:
    """An object that the function makes for itself, and whose `__init__` may already fill an array."""
    initialise = inspect.getattr_static(kind, "__init__")
    if not isinstance(initialise, FunctionType) or inspect.getattr_static(kind, "__new__") is not object.__new__:
        return adapt(kind(*arguments, **options))
    instance: object = object.__new__(kind)
    frozen = inspect.getattr_static(kind, "__setattr__") is not object.__setattr__
    MethodType(adapt(initialise), instance if frozen else adapt(instance))(*arguments, **options)
    return adapt(instance)
