"""Running a study from Python."""

import os
import warnings

import numpy as np
import xarray as xr
from distributed import Client

from ..errors import EnsembleWarning, InputError
from ..inputs.profiles import load_profile
from ..runtime.cluster import Cluster
from ..runtime.driver import execute
from ..runtime.pools import Borrowed, Local
from ..runtime.sites import Site
from ..studies.base import Study, require_study
from ..validation import checks
from .progress import display_for_python

#: Notes that open with these words are also raised as warnings.
_SERIOUS = (
    "Short pulse",
    "Wrong equation",
    "Doubtful",
    "Dropped",
    "Short of",
    "Not converged",
    "Failed",
    "Step too large",
    "Clipping",
    "Not compiled",
    "Lower bound",
    "Unused starts",
)


def run(
    study: Study,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    client: Client | None = None,
    *,
    cluster: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Run a study and return its result.

    With `out`, a path, blocks are stored as they finish, and the same call resumes that store or extends it.

    `workers` is how many cores to use; by default, all that this process may. `client` is a
    `distributed.Client` of your own, which is left open. `cluster` is the path of a cluster profile, whose
    jobs are started for this run and ended with it.

    `progress` shows or hides a bar with the time left; by default it shows in a terminal and in a notebook.
    All notes on the result are in its attribute `notes`. The serious ones, such as a doubtful error bar or
    dropped samples, are also raised as `EnsembleWarning`.
    """
    require_study(study)
    if not isinstance(progress, bool | np.bool_ | None):
        raise InputError(f"progress must be True or False, not {checks.shown(progress)}.")
    site = _site(workers, client, cluster)
    with display_for_python(progress) as listener:
        result = execute(study, out, site, listener)
    for note in result.attrs["notes"]:
        if note.startswith(_SERIOUS):
            warnings.warn(note, EnsembleWarning, stacklevel=2)
    return result


def _site(workers: int | None, client: Client | None, cluster: str | os.PathLike[str] | None) -> Site:
    if cluster is None:
        return Local(workers) if client is None else Borrowed(client, workers)
    if not isinstance(cluster, str | os.PathLike):
        raise InputError(
            f"cluster must be the path of a profile, not {checks.shown(cluster)}. "
            "For a Dask cluster of your own, pass client=distributed.Client(cluster)."
        )
    if workers is not None or client is not None:
        raise InputError("cluster goes with neither client nor workers: its profile sets the jobs and cores.")
    return Cluster(load_profile(os.fspath(cluster)))
