"""tvpdist connectedness: a VAR's connectedness over time, as a picture or a table."""

import click

from tvpdist.cli.output import PICTURES, TABLES, is_picture, output, write_picture, write_table
from tvpdist.cli.show import finished_results
from tvpdist.cli.storage import storage_option
from tvpdist.locations import StorageOptions, locate


@click.command(short_help="Draw or write a VAR's connectedness over time.")
@click.argument("run", metavar="RUN.zarr")
@click.argument("out", metavar="OUT.png|OUT.csv")
@click.option("--steps", type=int, default=10, show_default=True, help="The forecast's length.")
@click.option("--generalized/--cholesky", default=True, help="The kind of shares.  [default: generalized]")
@click.option("--at", multiple=True, metavar="DATE", help="Only this date. Repeatable.")
@click.option("--series", multiple=True, metavar="NAME", help="Only this series' measures. Repeatable.")
@storage_option
def connectedness(
    run: str,
    out: str,
    steps: int,
    generalized: bool,
    at: tuple[str, ...],
    series: tuple[str, ...],
    storage_options: StorageOptions,
) -> None:
    """Write Diebold and Yilmaz's measures of a finished VAR to a PNG, SVG, PDF, CSV or Parquet file."""
    from tvpdist.report.labels import series_in

    target = output(out, storage_options, PICTURES + TABLES)
    table = finished_results(locate(run, storage_options)).connectedness(steps, generalized, at or None)
    names = series_in(table["net"].columns, series or None)
    if is_picture(target):
        write_picture(target, table.plot(names))
        return
    rows = table[["to", "from", "net"]].rename_axis("time").stack("series", future_stack=True).reset_index()
    rows["total"] = table["total"].to_numpy().repeat(table["net"].shape[1])
    write_table(target, rows[rows["series"].isin(names)].reset_index(drop=True))
