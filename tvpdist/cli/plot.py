"""tvpdist plot: a picture of a run's coefficient paths."""

import click

from tvpdist.cli.output import PICTURES, output, write_picture
from tvpdist.cli.show import finished_results
from tvpdist.cli.storage import storage_option
from tvpdist.locations import StorageOptions, locate


@click.command(short_help="Draw a run's coefficient paths.")
@click.argument("run", metavar="RUN.zarr")
@click.argument("out", metavar="OUT.png")
@click.option("--equation", multiple=True, metavar="NAME", help="Draw only this equation. Repeatable.")
@click.option("--regressor", multiple=True, metavar="NAME", help="Draw only this regressor. Repeatable.")
@click.option(
    "--kind",
    type=click.Choice(["auto", "paths", "fan", "heatmap", "volatility", "outliers"]),
    default="auto",
    help="Paths with bands, quantiles across equations, a heat map, the errors' volatility, or outliers.  "
    "[default: by their number]",
)
@click.option("--alpha", type=float, default=0.05, show_default=True, help="0.05 gives 95% bands.")
@storage_option
def plot(
    run: str,
    out: str,
    equation: tuple[str, ...],
    regressor: tuple[str, ...],
    kind: str,
    alpha: float,
    storage_options: StorageOptions,
) -> None:
    """Draw the paths of a finished run to a PNG, SVG or PDF file."""
    picture = output(out, storage_options, PICTURES)
    results = finished_results(locate(run, storage_options))
    write_picture(
        picture, results.plot(list(equation) or None, list(regressor) or None, kind=kind, alpha=alpha)
    )
