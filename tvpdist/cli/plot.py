"""tvpdist plot: a picture of a run's coefficient paths."""

from pathlib import Path

import click

from tvpdist.cli.show import finished_results
from tvpdist.errors import InputError

_FORMATS = (".png", ".svg", ".pdf")


@click.command(short_help="Draw a run's coefficient paths.")
@click.argument("run", type=Path, metavar="RUN.zarr")
@click.argument("out", type=Path, metavar="OUT.png")
@click.option("--equation", multiple=True, metavar="NAME", help="Draw only this equation. Repeatable.")
@click.option("--regressor", multiple=True, metavar="NAME", help="Draw only this regressor. Repeatable.")
@click.option(
    "--kind",
    type=click.Choice(["auto", "paths", "fan", "heatmap"]),
    default="auto",
    help="Paths with bands, quantiles across equations, or a heat map.  [default: by their number]",
)
@click.option("--alpha", type=float, default=0.05, show_default=True, help="0.05 gives 95% bands.")
def plot(
    run: Path, out: Path, equation: tuple[str, ...], regressor: tuple[str, ...], kind: str, alpha: float
) -> None:
    """Draw the paths of a finished run to a PNG, SVG or PDF file."""
    from tvpdist.store.files import replacing, writing

    if out.suffix.lower() not in _FORMATS:
        raise InputError(f"the picture's name must end in one of {', '.join(_FORMATS)}, got {out.name!r}")
    try:
        figure = finished_results(run).plot(
            list(equation) or None, list(regressor) or None, kind=kind, alpha=alpha
        )
    except ImportError as error:
        raise InputError(str(error)) from None
    with writing(out), replacing(out) as scratch:
        figure.savefig(scratch, format=out.suffix[1:].lower(), dpi=150)
