"""tvpdist backtest: how well a model would have forecast."""

import re
from typing import TYPE_CHECKING, Any

import click

from tvpdist.cli import cluster
from tvpdist.cli.fit import FitOptions, fit, read_inputs
from tvpdist.cli.output import write_table
from tvpdist.errors import InputError
from tvpdist.locations import Location, locate
from tvpdist.progress import Progress

if TYPE_CHECKING:
    import pandas as pd

    from tvpdist.panel.panel import Panel

#: The options of `fit` that concern its job or its store. A back-test takes all the others.
_NOT_TAKEN: dict[str, Any] = {"out": ".", "filter": True, "arithmetic": "auto"}
_NOT_TAKEN |= dict.fromkeys(["window", "method", "checkpoint_every", "tolerance", "add_equations"])


@click.command(short_help="Score a model's forecasts against those of simple rules.")
@click.option("--start", required=True, metavar="DATE", help="The first period to forecast, or its position.")
@click.option(
    "--refit-every",
    type=click.IntRange(min=1),
    metavar="N",
    help="Estimate the noise anew every N periods.  [default: only at the start]",
)
@click.option(
    "--window", type=click.IntRange(min=1), metavar="N", help="Of the rolling baseline.  [default: up to 60]"
)
@click.option("--decay", type=float, metavar="D", help="Of the weighted baseline.  [default: 0.98]")
@click.option(
    "--horizon", type=click.IntRange(min=1), metavar="H", help="Score forecasts up to H steps ahead."
)
@click.option(
    "--store", metavar="FOLDER", help="Keep finished refits there, so that the same command goes on."
)
@click.option("--scores", metavar="OUT.csv", help="Write the scores of every equation.")
@click.option("--errors", metavar="OUT.csv", help="Write the model's forecast errors.")
def backtest(
    start: str,
    refit_every: int | None,
    window: int | None,
    decay: float | None,
    horizon: int | None,
    store: str | None,
    scores: str | None,
    errors: str | None,
    **values: Any,
) -> None:
    """Forecast each period of DATA from --start on with the earlier ones alone, and print the scores.

    The data, the model and the noise are given as for `fit`.

    \b
    tvpdist backtest us_macro.csv --time quarter --y infl --y unemp --y tbilrate --lags 2 --start 1985Q1
    """
    import pandas as pd

    from tvpdist.evaluation.replay import replay
    from tvpdist.run.options import Settings

    cluster.at_most_one(noise=values["noise"], refit_every=refit_every)
    outputs = {"scores": scores, "errors": errors}
    tables = {name: _table(path, values["storage_options"]) for name, path in outputs.items() if path}
    folder = None if store is None else locate(store, values["storage_options"])
    options = FitOptions.parsed(values | _NOT_TAKEN)
    progress = Progress()
    panel, noise = read_inputs(options, progress)
    first = _start(panel.time, start)
    if noise is None:
        panel = _as_known_at(panel, first, options)
    estimation = {} if noise else options.estimation(panel)
    with cluster.resources_for(options, progress) as resources, resources.executor.checked(panel):
        setup = Settings(resources, progress, folder)
        outcome = replay(
            panel,
            prior=None,
            start=first,
            setup=setup,
            estimation=estimation,
            refit_every=refit_every,
            noise=noise,
            window=window,
            decay=decay,
            horizon=horizon,
        )
    click.echo(outcome.summary())
    for name, place in tables.items():
        table = getattr(outcome, name)
        if horizon is not None:
            each = {h: getattr(outcome.at(h), name) for h in range(1, horizon + 1)}
            table = pd.concat(each, names=["horizon"])
        write_table(place, table, index=True)


backtest.params += [option for option in fit.params if option.name not in _NOT_TAKEN]


def _table(path: str, storage_options: Any) -> Location:
    place = locate(path, storage_options)
    if place.suffix.lower() != ".csv":
        raise InputError(f"the table's name must end in .csv, got {place.name!r}")
    return place


def _as_known_at(panel: "Panel", start: int | str, options: FitOptions) -> "Panel":
    """The panel with the harmonics that --seasonal left open chosen from the periods before `start` alone."""
    from tvpdist.report.labels import first_period
    from tvpdist.run.components import harmonics_before, open_seasons, with_components

    harmonics = harmonics_before(panel, open_seasons((), options.seasonal), first_period(panel.time, start))
    if not harmonics:
        return panel
    return with_components(panel, prior=None, trend=False, seasonal=harmonics, reverting=())[0]


def _start(time: "pd.Index", word: str) -> int | str:
    """Digits are a date if the data have it, and otherwise a position."""
    from tvpdist.report.labels import first_period

    if not re.fullmatch(r"-?\d+", word):
        return word
    try:
        return word if first_period(time, word) else int(word)
    except InputError:
        return int(word)
