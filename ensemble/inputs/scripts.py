"""Studies that a Python file makes."""

import contextlib
import runpy
import sys
import traceback
from pathlib import Path

import cloudpickle

from ..errors import InputError
from ..studies.base import Study
from ..validation import checks


def study_in_script(path: Path, name: str | None) -> Study:
    if not path.is_file():
        raise InputError(f"there is no file {path}.")
    folder, before = path.resolve().parent, set(sys.modules)
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    try:
        # Not imported, so its functions travel to workers by value. What it prints is no result.
        with contextlib.redirect_stdout(sys.stderr):
            names = runpy.run_path(str(path), run_name="ensemble_study")
    except (Exception, SystemExit) as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)
        ]
        place = f"{path}, line {lines[-1]}" if lines else path
        raise InputError(f"{place}: {type(error).__name__}: {error}") from None
    for key in set(sys.modules) - before:
        # So do those of the modules beside it, which a cluster's workers could not import.
        source = Path(getattr(sys.modules[key], "__file__", None) or "/")
        if (
            source.suffix == ".py"
            and folder / key in (source.with_suffix(""), source.parent)
            and key != "ensemble"
        ):
            cloudpickle.register_pickle_by_value(sys.modules[key])
    studies = {key: value for key, value in names.items() if isinstance(value, Study)}
    if name in studies:
        return studies[name]
    if not studies:
        raise InputError(f"{path} makes no study. Assign an ensemble.Convergence or Trajectories to a name in it.")
    problem = f"{name!r} is no study in {path}" if name else f"name the study, as in {path}:NAME"
    raise InputError(f"{problem}. {checks.suggestion(name, studies)}")
