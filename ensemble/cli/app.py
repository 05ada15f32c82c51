"""The command line. Each command imports what it needs when it runs, so that --help answers at once."""

import os
import signal
import sys
import warnings
from pathlib import Path
from types import FrameType
from typing import Annotated

import typer

from .. import __version__
from ..errors import EnsembleWarning, InputError, RunError
from ..operating_system import processes

app = typer.Typer(
    help="Simulate stochastic Lie-Poisson systems, and measure how well they are simulated.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

StudyName = Annotated[str, typer.Argument(metavar="STUDY", help="A preset, a TOML file, or file.py:name.")]
StorePath = Annotated[Path, typer.Argument(metavar="X.zarr", help="A store.")]
Samples = Annotated[str | None, typer.Option(metavar="N", help="The number of samples, such as 1e6.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a setting, such as system.noise=0.2."),
]
Vary = Annotated[
    list[str] | None,
    typer.Option(metavar="KEY=V1,V2", help="Sweep a setting, such as system.noise=0.1,0.2."),
]
Workers = Annotated[int | None, typer.Option(metavar="N", help="The cores to use. By default, all.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]
Cluster = Annotated[str | None, typer.Option(metavar="PROFILE", help="Start workers as this profile says.")]


def _version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def _changes(samples: str | None, settings: list[str] | None) -> list[str]:
    return [*(settings or []), *([] if samples is None else [f"samples={samples}"])]


@app.command()
def run(
    study: StudyName,
    samples: Samples = None,
    settings: Settings = None,
    vary: Vary = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="X.zarr", help="The store to write, resume or extend. A figure goes beside it."),
    ] = None,
    workers: Workers = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the steps, time and store size, and stop.")
    ] = False,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Run a study and print its table."""
    from . import commands

    where = commands.site(workers, scheduler, cluster)
    commands.run(study, _changes(samples, settings), out, where, dry_run, vary or ())


@app.command("list")
def list_shipped() -> None:
    """List the presets and cluster profiles."""
    from ..inputs import shipped

    for title, files in (("Presets", shipped.presets()), ("Cluster profiles", shipped.profiles())):
        print(f"{title}, in {next(iter(files.values())).parent}")
        for name, path in files.items():
            print(f"  {name:32}{shipped.summary(path)}")


@app.command()
def show(
    store: StorePath,
    as_csv: Annotated[bool, typer.Option("--csv", help="Write CSV.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Write JSON.")] = False,
    as_latex: Annotated[bool, typer.Option("--latex", help="Write the tables as LaTeX, for a paper.")] = False,
) -> None:
    """Print a stored result as a table, or as CSV, JSON or LaTeX."""
    from . import inspection

    forms = [form for form, asked in (("csv", as_csv), ("json", as_json), ("latex", as_latex)) if asked]
    if len(forms) > 1:
        raise InputError("choose one of --csv, --json and --latex.")
    inspection.show(store, forms[0] if forms else "text")


@app.command()
def status(store: StorePath) -> None:
    """Say how far a queued, running or interrupted study is."""
    from .status import print_status

    print_status(store)


@app.command()
def report(
    stores: Annotated[list[Path], typer.Argument(metavar="X.zarr...", help="One or more stores.")],
    out: Annotated[Path, typer.Option(metavar="PATH", help="The page, or a folder for it.")] = Path("report.html"),
) -> None:
    """Write figures and one self-contained HTML page."""
    from . import inspection

    inspection.report(stores, out)


@app.command()
def animate(
    store: StorePath,
    out: Annotated[Path | None, typer.Option(metavar="X.gif", help="By default, beside the store.")] = None,
    sample: Annotated[int, typer.Option(metavar="K", help="The path to show, counted from 0.")] = 0,
    field: Annotated[
        str | None, typer.Option(metavar="NAME", help="Such as magnetic or tracer-0. By default, all.")
    ] = None,
) -> None:
    """Write a GIF of a flow's vorticity and zonal wind, and of the fields that it carries."""
    from . import inspection

    inspection.animate(store, out, sample, field)


@app.command()
def submit(
    study: StudyName,
    cluster: Annotated[str, typer.Option(metavar="PROFILE", help="A Slurm or PBS profile.")],
    samples: Samples = None,
    settings: Settings = None,
    vary: Vary = None,
    out: Annotated[
        Path | None, typer.Option(metavar="X.zarr", help="The store. By default, named after the study.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the job scripts, and stop.")] = False,
) -> None:
    """Run a study with its driver in a batch job, so that you can log out."""
    from . import commands

    commands.submit(study, _changes(samples, settings), out, cluster, dry_run, vary or ())


@app.command(hidden=True)
def run_submitted(folder: Path) -> None:
    """What the job of `submit` runs: the study that was frozen into this folder."""
    from . import commands

    commands.run_submitted(folder)


@app.command()
def reproduce(
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="For the stores and the report.")] = Path(
        "reproduction"
    ),
    quick: Annotated[bool, typer.Option("--quick", help="Reduce the experiments to a few minutes.")] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Run every experiment of the paper, and write their report."""
    from . import commands

    commands.reproduce(out, quick, commands.site(workers, scheduler, cluster))


class _Stopped(BaseException):
    """A signal to stop. Typer would turn KeyboardInterrupt into its own message and status."""


def _stop(number: int, frame: FrameType | None) -> None:
    # A second signal ends the process at once; the store is safe either way.
    signal.signal(number, signal.SIG_DFL)
    raise _Stopped(number)


def _show_our_warnings_plainly() -> None:
    usual = warnings.formatwarning

    def formatted(
        message: Warning | str, category: type[Warning], filename: str, lineno: int, line: str | None = None
    ) -> str:
        if issubclass(category, EnsembleWarning):
            return f"warning: {' '.join(str(message).splitlines())}\n"
        return usual(message, category, filename, lineno, line)

    warnings.formatwarning = formatted


def main() -> None:
    _show_our_warnings_plainly()
    for number in processes.stop_signals():
        signal.signal(number, _stop)
    processes.prepare_output()
    status = 0
    try:
        app(prog_name="ensemble")
    except SystemExit as done:
        status = int(done.code or 0)
    except _Stopped as stop:
        status = 128 + stop.args[0]
        print("Interrupted. With a store, the same command goes on from here.", file=sys.stderr)
    except (InputError, RunError, EnsembleWarning, OSError, MemoryError) as error:
        status = 2 if isinstance(error, InputError) else 1
        print(f"error: {str(error) or 'out of memory'}", file=sys.stderr)
    try:
        sys.stdout.flush()
    except OSError:
        status = status or 1
    # Everything is closed and stored. Tearing down the interpreter would take longer than a small study.
    os._exit(status)
