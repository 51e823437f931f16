"""tvpdist update: add new periods to a stored run."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tvpdist.cli import cluster, reading
from tvpdist.cli.show import print_outcome
from tvpdist.progress import Progress

if TYPE_CHECKING:
    from tvpdist.panel.panel import Panel


@click.command(short_help="Add new periods to a stored run.")
@click.argument("run", type=Path, metavar="RUN.zarr")
@click.argument("new_data", nargs=-1, required=True)
def update(run: Path, new_data: tuple[str, ...], **values: Any) -> None:
    """Add the periods in NEW_DATA to the run, with the noise that it has.

    The tables are read as the first ones were, unless an option says otherwise. The run stays as it
    was until the update is complete, and the same command, run again, resumes.
    """
    given = reading.take_reading(values, run)
    where, progress = cluster.Where(**values), Progress()

    from tvpdist.readers.build import following_files
    from tvpdist.run.stored import extend_run

    def later(panel: "Panel") -> "Panel":
        added = following_files(panel, new_data, **given)
        for note in added.notes:
            progress.say(note)
        return added

    with cluster.resources_for(where, progress) as resources:
        try:
            extended = extend_run(run, later, resources, progress, checkpoint_every=where.checkpoint_every)
        finally:
            progress.close()
    print_outcome(extended)


update.params += [*cluster.OPTIONS, *reading.OPTIONS]
