"""tvpdist forecast: the periods after a stored run or a saved state, as one long table."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from tvpdist.cli import reading
from tvpdist.cli.named_numbers import numbers_by_name, weights_in
from tvpdist.cli.output import PICTURES, TABLES, is_picture, output, write_picture, write_table
from tvpdist.cli.storage import storage_option
from tvpdist.locations import StorageOptions, locate

if TYPE_CHECKING:
    import pandas as pd

    from tvpdist.report.forecast import Forecast


@click.command(short_help="Write or draw the forecasts of a run.")
@click.argument("run", metavar="RUN.zarr")
@click.argument("out", metavar="OUT.csv|OUT.png")
@click.option(
    "--data", multiple=True, metavar="FILE", help="The future regressors, in tables like the run's."
)
@click.option(
    "--steps", type=click.IntRange(min=1), metavar="N", help="Periods ahead.  [default: as in --data, or 1]"
)
@click.option("--given", metavar="FILE", help="Future values of some series, on which to condition.")
@click.option("--x-cov", metavar="FILE.csv", help="The covariance of regressors whose means are in --data.")
@click.option("--scale", type=float, help="Multiplies the errors' deviations, if the noise has a scale.")
@click.option("--total", is_flag=True, help="Forecast the sum of the series.")
@click.option(
    "--weights", metavar="FILE.csv", help="Forecast a weighted sum: a column of series, and of weights."
)
@click.option("--cumulative", is_flag=True, help="Forecast running sums over the steps.")
@click.option("--alpha", type=float, default=0.05, show_default=True, help="0.05 gives 95% intervals.")
@storage_option
def forecast(run: str, out: str, storage_options: StorageOptions, **values: Any) -> None:
    """Write the columns time, equation, mean, se, lower and upper, with a row for each series and step.

    RUN may be a saved state too. A VAR, and a model of intercepts alone, needs no --data. A name that ends
    in .png, .svg or .pdf gives a fan chart.
    """
    from tvpdist.results import Results, load

    target = output(out, storage_options, TABLES + PICTURES)
    root = locate(run, storage_options)
    options = reading.take_reading(values, root) | {"storage_options": storage_options}
    loaded = load(root)
    if isinstance(loaded, Results):
        state = loaded.state
        sample = loaded._run.panel
    else:
        state = loaded
        sample = None
    state = replace(state, _past=state._past.reading_with(options))
    x_cov = numbers_by_name(locate(values["x_cov"], storage_options)) if values["x_cov"] else None
    data = list(values["data"]) or None
    predicted = state._forecast(data, values["steps"], values["scale"], values["given"], x_cov, sample)
    if values["weights"]:
        predicted = predicted.total(weights_in(locate(values["weights"], storage_options)))
    elif values["total"]:
        predicted = predicted.total()
    if values["cumulative"]:
        predicted = predicted.cumulative()
    if is_picture(target):
        write_picture(target, predicted.plot())
    else:
        write_table(target, _long_table(predicted, values["alpha"]))


forecast.params += reading.OPTIONS


def _long_table(predicted: "Forecast", alpha: float) -> "pd.DataFrame":
    import numpy as np
    import pandas as pd

    mean = predicted.mean
    bounds = predicted.conf_int(alpha).to_numpy().reshape(-1, 2)
    return pd.DataFrame(
        {
            "time": mean.index.repeat(mean.shape[1]),
            "equation": np.tile(mean.columns, len(mean)),
            "mean": mean.to_numpy().ravel(),
            "se": predicted.se.to_numpy().ravel(),
            "lower": bounds[:, 0],
            "upper": bounds[:, 1],
        }
    )
