"""tvpdist connectedness: a VAR's connectedness over time, as a picture or a table."""

import click

from tvpdist.cli.cluster import at_most_one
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
@click.option(
    "--decay", type=float, metavar="D", help="Filter again as Koop and Korobilis do, with this decay."
)
@click.option("--table", "mean_table", is_flag=True, help="Write the mean table with its margins.")
@click.option("--start", metavar="DATE", help="The first date of that mean.")
@click.option("--end", metavar="DATE", help="Its last date.")
@click.option("--pairwise", is_flag=True, help="Write net pairwise connectedness by date.")
@storage_option
def connectedness(
    run: str,
    out: str,
    steps: int,
    generalized: bool,
    at: tuple[str, ...],
    series: tuple[str, ...],
    decay: float | None,
    mean_table: bool,
    start: str | None,
    end: str | None,
    pairwise: bool,
    storage_options: StorageOptions,
) -> None:
    """Write Diebold and Yilmaz's measures of a finished VAR to a PNG, SVG, PDF, CSV or Parquet file."""
    from tvpdist.report.labels import series_in

    at_most_one(table=mean_table, pairwise=pairwise)
    at_most_one(table=mean_table, series=series)
    if (start or end) and not mean_table:
        raise click.UsageError("--start and --end say which dates a mean is of, and need --table")
    target = output(out, storage_options, TABLES if mean_table or pairwise else PICTURES + TABLES)
    results = finished_results(locate(run, storage_options))
    table = results.connectedness(steps, generalized, at or None, decay=decay)
    names = series_in(table["net"].columns, series or None)
    if is_picture(target):
        write_picture(target, table.plot(names))
        return
    if mean_table:
        write_table(target, table.table(start, end).rename(index=str, columns=str).reset_index())
        return
    if pairwise:
        by_pair = table.pairwise()[names].rename_axis("time").stack(["source", "target"], future_stack=True)
        pairs = by_pair.reset_index(name="net")
        write_table(target, pairs[pairs["source"] != pairs["target"]].reset_index(drop=True))
        return
    rows = table[["to", "from", "net"]].rename_axis("time").stack("series", future_stack=True).reset_index()
    rows["total"] = table["total"].to_numpy().repeat(table["net"].shape[1])
    write_table(target, rows[rows["series"].isin(names)].reset_index(drop=True))
