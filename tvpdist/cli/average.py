"""tvpdist average: the mean of each coefficient over equations, as a picture or a table."""

from typing import TYPE_CHECKING

import click

from tvpdist.cli.named_numbers import weights_in
from tvpdist.cli.output import PICTURES, TABLES, is_picture, output, write_picture, write_table
from tvpdist.cli.show import finished_results
from tvpdist.cli.storage import storage_option
from tvpdist.locations import StorageOptions, locate

if TYPE_CHECKING:
    import pandas as pd

    from tvpdist.report.average import Average


@click.command(short_help="Draw or write the average coefficients, or a portfolio's.")
@click.argument("run", metavar="RUN.zarr")
@click.argument("out", metavar="OUT.png|OUT.csv")
@click.option("--weights", metavar="FILE.csv", help="Two columns: equation and weight.  [default: the mean]")
@click.option("--regressor", multiple=True, metavar="NAME", help="Only this regressor. Repeatable.")
@click.option("--alpha", type=float, default=0.05, show_default=True, help="0.05 gives 95% bands.")
@storage_option
def average(
    run: str,
    out: str,
    weights: str | None,
    regressor: tuple[str, ...],
    alpha: float,
    storage_options: StorageOptions,
) -> None:
    """Write each regressor's average path, with its band, to a PNG, SVG, PDF, CSV or Parquet file."""
    from tvpdist.report.labels import regressors_in
    from tvpdist.run.options import critical_value

    target = output(out, storage_options, PICTURES + TABLES)
    results = finished_results(locate(run, storage_options))
    names = regressors_in(results._run.panel.layout, regressor or None)
    critical_value(alpha)
    paths = results.average(weights_in(locate(weights, storage_options)) if weights else None)
    if is_picture(target):
        write_picture(target, paths.plot(names, alpha=alpha))
    else:
        write_table(target, _rows(paths, names, alpha))


def _rows(paths: "Average", names: list, alpha: float) -> "pd.DataFrame":
    import pandas as pd

    bands = paths.conf_int(alpha)
    columns = {"estimate": paths.mean, "se": paths.se}
    columns |= {side: bands.xs(side, axis=1, level="bound") for side in ("lower", "upper")}
    stacked = {name: table[names].stack(future_stack=True) for name, table in columns.items()}
    return pd.DataFrame(stacked).rename_axis(["time", "regressor"]).reset_index()
