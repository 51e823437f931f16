"""tvpdist responses: a VAR's impulse responses with bands, as a picture or a table."""

from typing import Any

import click

from tvpdist.cli.output import PICTURES, TABLES, is_picture, output, write_picture, write_table
from tvpdist.cli.show import finished_results
from tvpdist.cli.storage import storage_option
from tvpdist.locations import StorageOptions, locate


@click.command(short_help="Draw or write a VAR's impulse responses.")
@click.argument("run", metavar="RUN.zarr")
@click.argument("out", metavar="OUT.png|OUT.csv")
@click.option("--at", multiple=True, metavar="DATE", help="Repeatable.  [default: the last period]")
@click.option("--steps", type=int, default=12, show_default=True, help="The last horizon.")
@click.option("--generalized", is_flag=True, help="Generalised impulses, in place of Cholesky shocks.")
@click.option("--unit", is_flag=True, help="Impulses of one unit, in place of one standard deviation.")
@click.option("--impulse", multiple=True, metavar="NAME", help="Only this series' impulse. Repeatable.")
@click.option("--response", multiple=True, metavar="NAME", help="Only this series' response. Repeatable.")
@click.option("--alpha", type=float, default=0.05, show_default=True, help="0.05 gives 95% bands.")
@click.option("--draws", type=int, default=1000, show_default=True, help="Behind the bands; 0 gives none.")
@click.option("--seed", type=int, default=0, show_default=True, help="Of the draws.")
@storage_option
def responses(
    run: str,
    out: str,
    at: tuple[str, ...],
    impulse: tuple[str, ...],
    response: tuple[str, ...],
    storage_options: StorageOptions,
    **chosen: Any,
) -> None:
    """Write the impulse responses of a finished VAR to a PNG, SVG, PDF, CSV or Parquet file."""
    from tvpdist.report.labels import series_in

    target = output(out, storage_options, PICTURES + TABLES)
    results = finished_results(locate(run, storage_options))
    chosen["at"] = at or (-1,)
    if not chosen["draws"]:
        chosen["alpha"] = None
    names = results._run.panel.layout.equations
    impulses = series_in(names, impulse or None)
    responses = series_in(names, response or None)
    if is_picture(target):
        write_picture(target, results.plot_responses(**chosen, impulses=impulses, responses=responses))
        return
    table = results.impulse_responses(**chosen).stack(["impulse", "response"], future_stack=True)
    table = table.reset_index() if table.ndim == 2 else table.reset_index(name="estimate")
    table = table[table["impulse"].isin(impulses) & table["response"].isin(responses)]
    write_table(target, table.reset_index(drop=True))
