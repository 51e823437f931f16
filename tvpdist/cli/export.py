"""tvpdist export: a run's estimates as one long table."""

from pathlib import Path

import click


@click.command(short_help="Write a run's estimates to CSV or Parquet.")
@click.argument("run", type=Path, metavar="RUN.zarr")
@click.argument("out", type=Path, metavar="OUT.csv|OUT.parquet")
def export(run: Path, out: Path) -> None:
    """Write the columns time, equation, regressor, estimate and se, a block at a time."""
    from tvpdist.run.stored import open_run
    from tvpdist.store.export import export_table

    opened = open_run(run)
    export_table(out, opened.panel, opened.paths["params"], opened.paths["bse"])
