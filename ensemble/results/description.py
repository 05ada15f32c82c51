"""What a result says of the study that gave it, and the words for that in a headline."""

import json

import xarray as xr

from ..studies.base import Description


def study_of(result: xr.Dataset) -> Description:
    """In tables, as in a study file. It is empty if the result has lost its attributes."""
    return json.loads(result.attrs.get("study", "{}"))


def is_driven(result: xr.Dataset) -> bool:
    """Whether its system has a schedule, or a function of time."""

    def varies(setting: object) -> bool:
        return isinstance(setting, dict) and (
            "times" in setting or "in_time" in setting or any(map(varies, setting.values()))
        )

    return varies(study_of(result).get("system"))


def system_label(result: xr.Dataset) -> str:
    system = study_of(result).get("system", {"name": "result"})
    size = f" {system['n']}" if "n" in system else f" on {system['algebra']}" if "algebra" in system else ""
    return f"{system['name']}{size}"


def schemes(settings: Description) -> list[str]:
    """Those that are not the default."""
    return [
        words + (settings[key] if isinstance(settings[key], str) else "your scheme")
        for key, words in (("scheme", ""), ("reference_scheme", "against "))
        if key in settings
    ]


def samples(result: xr.Dataset, wanted: int) -> str:
    done = result.attrs["samples_done"]
    if done != wanted:
        return f"{done:,} of {wanted:,} samples"
    return "1 sample" if done == 1 else f"{done:,} samples"


def steps(result: xr.Dataset) -> str:
    return f"{float(result['steps'].sum()) if 'steps' in result else 0:.3g} steps"
