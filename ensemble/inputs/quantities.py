"""What a field's CF attributes, `standard_name` and `units`, say that it is, and whether it needs a scale."""

import re
import unicodedata
import warnings
from typing import Literal, TypeAlias

import xarray as xr

from ..errors import EnsembleWarning, InputError
from .netcdf import is_computed

Purpose: TypeAlias = Literal["vorticity", "stream function"]

_DIMENSIONS = {
    "length": r"[kc]?m|(kilo|centi)?met(er|re)s?|gpm",
    "time": r"s|secs?|seconds?|min|minutes?|h|hrs?|hours?|d|days?",
    "speed": r"kt|kts|knots?|mph",
    "other": r"k|kelvin|°c|deg_?[ck]|celsius|h?pa|mb|mbar|bar|k?g|j|w|n|pvu|%",
    "none": r"rad|radians?",
}
_FACTOR = re.compile(r"[\s.*]*(/|per\s)?\s*(?:([\d.]+(?:e[+-]?\d+|\^?[+-]\d+|\^\d+)?)|([a-z_°%]+)\^?([+-]?\d)?)")
#: In metres and seconds, of the units that are not 1.
_SIZES = {
    r"km|kilo\w+": 1e3,
    r"cm|centi\w+": 1e-2,
    r"min\w*": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": 86400.0,
    r"kts?|knots?": 1852 / 3600,
    "mph": 0.44704,
}
_BY_POWERS = {(0, -1): "vorticity", (2, -1): "stream function", (1, -1): "wind"}  # of length and time
_BY_STANDARD_NAME = {
    "wind": r"((geostrophic_)?(grid_)?(eastward|northward|upward|x|y)_wind|wind_speed|.*_velocity)",
    "something else": r"geopotential|altitude|tendency_of.*|.*(potential_vorticity|standard_error|status_flag).*",
    "vorticity": r".*vorticity",
    "stream function": r".*stream_?function",
}
#: By their long names. They are in the study's own units, and so can have no standard name.
_OUR_MAPS = {f"{direction} wind": "wind" for direction in ("eastward", "northward", "zonal")} | {
    name: name for name in ("vorticity", "stream function")
}
_SCALES = {
    "vorticity": "With time in days, a vorticity in 1/s needs scale = 86400",
    "stream function": "With time in days, one in m²/s needs scale = 86400/radius², for the Earth 2.1286e-9",
}


def require_quantity(field: xr.DataArray, purpose: Purpose | None, has_scale: bool) -> None:
    """Refuse a field that says it is something else, and point out one that needs a scale.

    Without a `purpose` it may be either, and its matrix may yet be scaled. Then only a wind is refused.
    """
    standard_name, units = (str(field.attrs.get(key, "")).strip() for key in ("standard_name", "units"))
    named, measured = _named_quantity(standard_name), _measured_quantity(units)
    if not standard_name and units == "1":
        named = _OUR_MAPS.get(str(field.attrs.get("long_name")))
    quantity = named or measured
    if named and measured not in (None, named) and not is_computed(field):
        quantity = "wind" if "wind" in (named, measured) else "something else"
    said = [f"{key} {value!r}" for key, value in (("standard_name", standard_name), ("units", units)) if value]
    subject = f"{'the field' if field.name is None else field.name} ({', '.join(said)})"
    wanted = purpose or "vorticity or stream function"

    if quantity == "wind":
        message = (
            f"{subject} is a wind, and no {wanted}. from_winds, or the recipe winds, takes eastward and "
            "northward winds. If this is their vorticity already, correct the attributes."
        )
        # A vorticity that was computed from winds still has their units.
        _report(message, refuse=bool(named) or not is_computed(field))
        return
    if quantity and quantity not in ([purpose] if purpose else _SCALES):
        if purpose == "vorticity":
            raise InputError(f"{subject} is no vorticity. Choose another variable, or correct its attributes.")
        if not has_scale:  # any pattern may stir the flow, once it has been given a size
            _report(f"{subject} is no {wanted}. Give a scale, such as 1, to use it as one.", refuse=bool(purpose))
        return
    if "absolute" in standard_name.lower():
        _report(f"{subject} includes the planet's vorticity. A flow with rotation needs the relative vorticity.")
    if measured in _SCALES and not has_scale and not _is_in_own_units(field, measured, units):
        message = (
            f"{subject} has no scale, but the sphere has the radius 1, and time has the study's own unit. "
            f"{_SCALES[measured]}. Give scale = 1 to take the values as they are."
        )
        _report(message, refuse=purpose == "stream function")  # a vorticity is right if time is in seconds


def require_wind(field: xr.DataArray) -> None:
    """Refuse a field that says it is no horizontal component of a wind. A computed one may be wrong in that."""
    standard_name, units = (str(field.attrs.get(key, "")).strip() for key in ("standard_name", "units"))
    named, measured = _named_quantity(standard_name), _measured_quantity(units)
    if not standard_name and units == "1":
        named = _OUR_MAPS.get(str(field.attrs.get("long_name")))
    if {named, measured} - {None, "wind"} or re.search("speed|upward", standard_name.lower()):
        said = standard_name or (units if measured else field.attrs["long_name"])
        message = (
            f"{'the field' if field.name is None else field.name} ({said}) is no eastward or northward wind. "
            "Choose another variable, or correct its attributes."
        )
        _report(message, refuse=not is_computed(field))


def has_physical_speeds(field: xr.DataArray) -> bool:
    return _measured_quantity(str(field.attrs.get("units", ""))) == "wind"


def speed_unit(field: xr.DataArray) -> float | None:
    """A wind's unit in m/s, if it says."""
    if not has_physical_speeds(field):
        return None
    size = 1.0
    for number, unit, power in _factors(str(field.attrs["units"])) or ():
        if number:
            return None
        size *= next((value for known, value in _SIZES.items() if re.fullmatch(known, unit)), 1.0) ** power
    return size


def _report(message: str, refuse: bool = False) -> None:
    if refuse:
        raise InputError(message)
    warnings.warn(message, EnsembleWarning, stacklevel=6)


def _is_in_own_units(field: xr.DataArray, quantity: str, units: str) -> bool:
    """A rate per day, or values that were converted in xarray, which left the old units on them."""
    if re.fullmatch(r"(1? ?/|per) ?(d|days?)|(d|days?)(\^|\*\*)?-1", units.lower()):
        return True
    if not is_computed(field):
        return False
    largest = float(abs(field).max())  # in SI units, a planet's are about 1e-4 and 1e8
    return largest > 1e-2 if quantity == "vorticity" else largest < 1e3


def _named_quantity(standard_name: str) -> str | None:
    name = "_".join(standard_name.lower().split())
    for quantity, pattern in _BY_STANDARD_NAME.items():
        if re.fullmatch(pattern, name):
            return quantity
    return "something else" if "_" in name else None  # a single word, such as "unknown", is seldom one of CF's


def _factors(units: str) -> list[tuple[str, str, int]] | None:
    """(number, unit, power) of units as UDUNITS writes them: m s-1, m/s, m**2 s**-1, 1e-5 s^-1. Or None."""
    rest = unicodedata.normalize("NFKC", units[:100]).lower().replace("**", "^").replace("−", "-")
    rest, found = re.sub(r"[(){}\[\]]", "", rest).strip(), []
    while rest:
        if not (factor := _FACTOR.match(rest)):
            return None
        divided, number, unit, power = factor.groups(default="")
        found.append((number, unit, int(power or 1) * (-1 if divided else 1)))
        rest = rest[factor.end() :]
    return found


def _measured_quantity(units: str) -> str | None:
    """None if the units say nothing."""
    powers = dict.fromkeys(_DIMENSIONS, 0)
    for _, unit, power in _factors(units) or ():
        if unit:
            dimension = next((name for name, known in _DIMENSIONS.items() if re.fullmatch(known, unit)), None)
            if dimension is None:
                return None
            powers[dimension] += power
    length, time = powers["length"] + powers["speed"], powers["time"] - powers["speed"]
    if powers["other"]:
        return "something else"
    return _BY_POWERS.get((length, time), "something else") if length or time else None
