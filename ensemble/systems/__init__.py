"""The systems, each in a file here or in a folder. A class with a `name` can be chosen in a study file."""

import importlib
import pkgutil
from typing import Any


def by_name() -> dict[str, Any]:
    found = {}
    for module in pkgutil.walk_packages(__path__, f"{__name__}."):
        for value in vars(importlib.import_module(module.name)).values():
            if isinstance(value, type) and isinstance(vars(value).get("name"), str):
                found[vars(value)["name"]] = value
    return dict(sorted(found.items()))
