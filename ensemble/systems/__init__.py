"""The systems. Each file here defines one; a class with a `name` can be chosen in a study file."""

import importlib
import pkgutil
from typing import Any


def by_name() -> dict[str, Any]:
    found = {}
    for module in pkgutil.iter_modules(__path__):
        for value in vars(importlib.import_module(f"{__name__}.{module.name}")).values():
            if isinstance(value, type) and isinstance(vars(value).get("name"), str):
                found[vars(value)["name"]] = value
    return dict(sorted(found.items()))
