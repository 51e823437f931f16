"""tvpdist export: a run's estimates as one long table."""

import click

from tvpdist.cli.output import TABLES, output, write_table
from tvpdist.cli.show import finished_results
from tvpdist.cli.storage import storage_option
from tvpdist.locations import StorageOptions, locate


@click.command(short_help="Write a run's estimates to CSV or Parquet.")
@click.argument("run", metavar="RUN.zarr")
@click.argument("out", metavar="OUT.csv|OUT.parquet")
@click.option("--at", metavar="DATE|last", help="Only this period.  [default: all]")
@click.option("--weights", is_flag=True, help="Write time, equation and weight of the outliers instead.")
@storage_option
def export(run: str, out: str, at: str | None, weights: bool, storage_options: StorageOptions) -> None:
    """Write the columns time, equation, regressor, estimate and se, a block at a time."""
    from tvpdist.report.labels import period_at
    from tvpdist.run.stored import open_run
    from tvpdist.store.export import export_table

    if weights:
        _export_weights(run, out, at, storage_options)
        return
    opened = open_run(locate(run, storage_options))
    time = opened.panel.time
    paths = [opened.paths["params"], opened.paths["bse"]]
    if at is not None:
        period = period_at(time, -1 if at == "last" else at)
        time = time[period : period + 1]
        paths = [path[period : period + 1] for path in paths]
    export_table(locate(out, storage_options), opened.panel.layout, time, *paths)


def _export_weights(run: str, out: str, at: str | None, storage_options: StorageOptions) -> None:
    """A row for each value that lost weight."""
    import pandas as pd

    from tvpdist.report.labels import period_at

    table = output(out, storage_options, TABLES)
    weights = finished_results(locate(run, storage_options)).weights
    if at is not None:
        weights = weights.iloc[[period_at(weights.index, -1 if at == "last" else at)]]
    periods, equations = (weights.to_numpy() < 1).nonzero()
    columns = {
        "time": weights.index[periods],
        "equation": weights.columns[equations],
        "weight": weights.to_numpy()[periods, equations],
    }
    write_table(table, pd.DataFrame(columns))
