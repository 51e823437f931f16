"""tvpdist export: a run's estimates as one long table."""

import click

from tvpdist.cli.storage import storage_option
from tvpdist.locations import StorageOptions, locate


@click.command(short_help="Write a run's estimates to CSV or Parquet.")
@click.argument("run", metavar="RUN.zarr")
@click.argument("out", metavar="OUT.csv|OUT.parquet")
@storage_option
def export(run: str, out: str, storage_options: StorageOptions) -> None:
    """Write the columns time, equation, regressor, estimate and se, a block at a time."""
    from tvpdist.run.stored import open_run
    from tvpdist.store.export import export_table

    opened = open_run(locate(run, storage_options))
    export_table(locate(out, storage_options), opened.panel, opened.paths["params"], opened.paths["bse"])
