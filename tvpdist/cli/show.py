"""tvpdist show: a finished run's summary, or how far an unfinished one has come."""

from typing import TYPE_CHECKING

import click

from tvpdist.cli.storage import storage_option
from tvpdist.errors import StoreError
from tvpdist.locations import Location, StorageOptions, locate
from tvpdist.progress import duration

if TYPE_CHECKING:
    from tvpdist.results import Results
    from tvpdist.run.stored import StoredRun


@click.command(short_help="Print a run's summary, or its progress and time left.")
@click.argument("run", metavar="RUN.zarr")
@storage_option
def show(run: str, storage_options: StorageOptions) -> None:
    """Print the summary of a finished run, or how far an unfinished one has come."""
    from tvpdist.store.claim import is_ours
    from tvpdist.store.files import PRIVATE
    from tvpdist.store.generations import current, inner_update
    from tvpdist.store.lock import live_status

    root = locate(run, storage_options)
    if (root / PRIVATE).exists() and is_ours(root) and not current(root).finished:
        click.echo(f"{root} is not finished. {_progress(root, root, 'fit')}")
        return
    click.echo(finished_results(root).summary())
    update = inner_update(root)
    if update and not update.finished:
        click.echo(f"\nAn update is not finished. {_progress(root, update.root, 'update')}")
    elif live_status(root / PRIVATE):
        click.echo(f"\n{_progress(root, root, 'update')}")


def finished_results(run: Location) -> "Results":
    from tvpdist.results import Results, load

    results = load(run)
    if not isinstance(results, Results):
        raise StoreError(f"{run} is a saved state, not a run; open it in Python with tvpdist.load")
    return results


def print_outcome(run: "StoredRun", first_new: int = 0) -> None:
    from tvpdist.report.identification import warn_unidentified
    from tvpdist.report.outliers import warn_of_far_errors

    warn_unidentified(run)
    warn_of_far_errors(run, first_new)
    click.echo(finished_results(run.path).summary())


def _progress(root: Location, working: Location, command: str) -> str:
    from tvpdist.store.checkpoints import last_progress
    from tvpdist.store.files import PRIVATE
    from tvpdist.store.lock import live_status

    if status := live_status(root / PRIVATE):
        left = "" if status["left"] is None else f", about {duration(status['left'])} left in this stage"
        stage = _stage(status["stage"] or "starting", status["done"], status["total"])
        return f"It is running, as process {status['pid']} on {status['host']}.\n{stage}{left}"
    reached = last_progress(working)
    checkpoint = f"Last checkpoint: {_stage(*reached)}" if reached else "There is no checkpoint yet."
    return f"It has stopped; the same `tvpdist {command}` command, or call, resumes it.\n{checkpoint}"


def _stage(name: str, done: int, total: int) -> str:
    return f"{name}: {done:,} of {total:,} ({done / total:.0%})" if total else name
