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

#: A summary reads the whole run, so beyond this many values it is left to `tvpdist show`.
_MOST_SUMMARISED = 100_000


@click.command(short_help="Add new periods to a stored run.")
@click.argument("run", metavar="RUN.zarr")
@click.argument("new_data", nargs=-1, required=True)
@click.option("--add-equations", is_flag=True, help="Series that the run lacks join it.")
@click.option("--restate", is_flag=True, help="Rows for periods that are there replace them.")
@storage_option
def update(
    run: str,
    new_data: tuple[str, ...],
    add_equations: bool,
    restate: bool,
    storage_options: StorageOptions,
    **values: Any,
) -> None:
    """Add the periods in NEW_DATA to the run, with the noise that it has.

    The tables are read as the first ones were, unless an option says otherwise. Rows that the run has
    already are skipped. The run stays as it was until the update is complete, and the same command, run
    again, resumes.
    """
    root = locate(run, storage_options)
    given = reading.take_reading(values, root) | {"storage_options": storage_options}
    options = cluster.ClusterOptions(**values)
    progress = Progress()

    from tvpdist.panel.timeline import span_text
    from tvpdist.readers.build import following
    from tvpdist.report.outliers import warn_of_far_errors
    from tvpdist.run.updates import update_run

    periods_before = 0

    def later(panel: "Panel") -> "Panel":
        nonlocal periods_before
        periods_before = len(panel)
        return following(panel, new_data, add_equations=add_equations, restate=restate, **given)

    with cluster.resources_for(options, progress) as resources:
        try:
            updated = update_run(root, later, resources, progress, checkpoint_every=options.checkpoint_every)
        finally:
            progress.close()
    panel = updated.panel
    count = len(panel.layout.equations)
    if len(panel) * count <= _MOST_SUMMARISED:
        print_outcome(updated, periods_before)
    else:
        warn_of_far_errors(updated, periods_before)
        click.echo(f"{root} has {count:,} series over {len(panel):,} periods, {span_text(panel.time)}.")


update.params += [*cluster.OPTIONS, *reading.OPTIONS]
