"""tvpdist update: add new periods to a stored run."""

from typing import TYPE_CHECKING, Any

import click

from tvpdist.cli import cluster, reading
from tvpdist.cli.show import print_outcome
from tvpdist.cli.storage import storage_option
from tvpdist.locations import StorageOptions, locate
from tvpdist.progress import Progress

if TYPE_CHECKING:
    from tvpdist.panel.panel import Panel


@click.command(short_help="Add new periods to a stored run.")
@click.argument("run", metavar="RUN.zarr")
@click.argument("new_data", nargs=-1, required=True)
@storage_option
def update(run: str, new_data: tuple[str, ...], storage_options: StorageOptions, **values: Any) -> None:
    """Add the periods in NEW_DATA to the run, with the noise that it has.

    The tables are read as the first ones were, unless an option says otherwise. The run stays as it
    was until the update is complete, and the same command, run again, resumes.
    """
    root = locate(run, storage_options)
    given = reading.take_reading(values, root) | {"storage_options": storage_options}
    where, progress = cluster.Where(**values), Progress()

    from tvpdist.readers.build import following
    from tvpdist.run.stored import extend_run

    def later(panel: "Panel") -> "Panel":
        added = following(panel, new_data, **given)
        for note in added.notes:
            progress.say(note)
        return added

    with cluster.resources_for(where, progress) as resources:
        try:
            extended = extend_run(root, later, resources, progress, checkpoint_every=where.checkpoint_every)
        finally:
            progress.close()
    print_outcome(extended)


update.params += [*cluster.OPTIONS, *reading.OPTIONS]
