"""What a dry run prints: the steps, the time and the size of the store."""

from dask.utils import format_bytes

from ..running.progress import duration
from ..runtime.cluster import Cluster
from ..runtime.sites import Site
from ..studies.base import Study
from ..studies.pilots import pilot


def print_forecast(study: Study, where: Site) -> None:
    forecast, blocks, caveat = study.forecast(), study.plan(study.large_arrays()).status().blocks_ready, ""
    if piloted := pilot(study):
        (forecast, caveat), blocks = piloted, where.cores
    cores = max(1, where.cores if study.threaded else min(where.cores, blocks))
    most = "at most " if forecast.at_most else ""
    print(f"steps:           {most}{forecast.steps:,} ({forecast.steps:.2e})")
    seconds = duration(1 + forecast.seconds / cores)
    place = f"{cores} cores" if cores > 1 else "1 core"
    print(f"estimated time:  {most or 'about '}{seconds} on {place}, at nominal speed")
    print(f"store size:      {most or 'about '}{format_bytes(forecast.store_bytes)}")
    if forecast.at_most:
        print("These hold if every pair of levels reaches `samples`. With `accuracy` it usually takes far less.")
    if caveat:
        print(caveat)
    if isinstance(where, Cluster):
        print(f"\n# Each worker:\n{where.script(study)}")
