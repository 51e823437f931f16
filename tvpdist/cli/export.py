"""tvpdist export: a run's estimates as one long table."""

import click

from tvpdist.cli.storage import storage_option
from tvpdist.locations import StorageOptions, locate


@click.command(short_help="Write a run's estimates to CSV or Parquet.")
@click.argument("run", metavar="RUN.zarr")
@click.argument("out", metavar="OUT.csv|OUT.parquet")
@click.option("--at", metavar="DATE|last", help="Only this period.  [default: all]")
@storage_option
def export(run: str, out: str, at: str | None, storage_options: StorageOptions) -> None:
    """Write the columns time, equation, regressor, estimate and se, a block at a time."""
    from tvpdist.report.labels import period_at
    from tvpdist.run.stored import open_run
    from tvpdist.store.export import export_table

    opened = open_run(locate(run, storage_options))
    time = opened.panel.time
    paths = [opened.paths["params"], opened.paths["bse"]]
    if at is not None:
        period = period_at(time, -1 if at == "last" else at)
        time = time[period : period + 1]
        paths = [path[period : period + 1] for path in paths]
    export_table(locate(out, storage_options), opened.panel.layout, time, *paths)
