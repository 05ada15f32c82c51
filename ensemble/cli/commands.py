"""The commands that run studies."""

import time
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from ..errors import InputError, RunError
from ..inputs.profiles import load_profile
from ..inputs.studies import load_study, with_variations
from ..results import summary
from ..running.progress import display, duration, say
from ..runtime.batch import new_tag
from ..runtime.cluster import Cluster
from ..runtime.driver import execute
from ..runtime.events import Listener, Note, Progress
from ..runtime.pools import Local, Scheduler
from ..runtime.sites import Site
from ..storage.layout import store_path
from ..studies.base import Study
from . import frozen, submitting, user_files
from .forecast import print_forecast


def site(workers: int | None, scheduler: str | None, cluster: str | None) -> Site:
    if cluster is not None and (scheduler is not None or workers is not None):
        raise InputError(
            "--cluster goes with neither --scheduler nor --workers: its profile sets the jobs and cores."
        )
    if cluster is not None:
        return Cluster(load_profile(cluster))
    return Local(workers) if scheduler is None else Scheduler(scheduler, workers)


def run(
    name: str, settings: list[str], out: Path | None, where: Site, dry_run: bool, vary: Sequence[str] = ()
) -> None:
    study = with_variations(load_study(name, settings), vary)
    if dry_run:
        print_forecast(study if out is None else _admitted(study, out), where)
        return
    _present(name, _execute(study, out, where), out)


def _present(name: str, result: xr.Dataset, out: Path | None) -> None:
    print(summary.as_text(result), flush=True)
    if out is None:
        say("Nothing was stored. --out NAME.zarr keeps the result and draws its figure.")
    else:
        _draw(name, result, out)
    if "failed" in result and (failed := int(result["failed"].sum())):
        raise RunError(f"{failed:,} of {result['failed'].size:,} points failed. The notes above say why.")


def _draw(name: str, result: xr.Dataset, out: Path) -> None:
    from ..results import figures

    picture = store_path(out).with_name(store_path(out).name.removesuffix(".zarr") + ".png")
    kind = figures.main_kind(result)
    try:
        figures.save(figures.draw(kind, {name: result}), picture)
    except (OSError, InputError) as error:
        say(f"Stored in {out}. Its figure could not be written: {error}.")
    else:
        say(f"Stored in {out}, with the figure {picture.name} beside it.")


def _execute(study: Study, out: Path | None, where: Site, also: Listener = lambda event: None) -> xr.Dataset:
    started = time.monotonic()
    with display() as listener:

        def listen(event: Progress | Note) -> None:
            also(event)
            listener(event)

        result = execute(study, out, where, listen)
    say(f"Done in {duration(time.monotonic() - started)}.")
    return result


def _admitted(study: Study, out: Path) -> Study:
    from ..storage.store import admit

    return admit(store_path(out), study)[0]


def submit(
    name: str, settings: list[str], out: Path | None, profile: str, dry_run: bool, vary: Sequence[str] = ()
) -> None:
    cluster = Cluster(load_profile(profile))
    path = store_path(out or f"{Path(name.replace('.py:', '-')).name.removesuffix('.toml')}.zarr")
    with user_files.used_by(name) as files:
        study = with_variations(load_study(name, settings), vary)
    submission = frozen.Frozen(name, _admitted(study, path), cluster.profile, path, new_tag())
    script, _ = submitting.script_of(submission)
    if dry_run:
        print_forecast(submission.study, cluster)
        print(f"\n# The driver, for {path}:\n{script}")
    else:
        submitting.hand_in(submission, files)


def run_submitted(folder: Path) -> None:
    name, study, profile, store, _ = submission = frozen.thaw(folder)
    with submitting.beginning(submission) as begin:
        result = _execute(study, store, Cluster(profile), begin)
    _present(name, result, store)


def reproduce(folder: Path, quick: bool, where: Site) -> None:
    from .reproduce import reproduce as run_all

    def run_one(name: str, study: Study, out: Path) -> xr.Dataset:
        say(name)
        return _execute(study, out, where)

    page, claims = run_all(folder, quick, run_one)
    for experiment, claim, measured, verdict in claims.rows:
        if experiment:
            print(experiment)
        print(f"  {claim}: {measured} ({verdict})")
    print(f"\n{'The report of this reduced run' if quick else 'The report'}: {page}")
