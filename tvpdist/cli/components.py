"""The options that give a model a trend, seasons and mean reversion, for `fit` and `backtest`."""

from typing import Any

import click


def _seasons(_context: click.Context, _option: click.Parameter, given: tuple[str, ...]) -> Any:
    seasons: dict[float, int | None] = {}
    for text in given:
        period, colon, harmonics = text.partition(":")
        try:
            seasons[float(period)] = int(harmonics) if colon else None
        except ValueError:
            raise click.BadParameter(f"{text!r} is not of the form 12, 52.18 or 12:3") from None
    return seasons


OPTIONS = [
    click.Option(["--trend"], is_flag=True, help="The intercept grows by a coefficient `slope`."),
    click.Option(
        ["--seasonal"],
        multiple=True,
        metavar="PERIOD[:HARMONICS]",
        callback=_seasons,
        help="A season of so many periods. Repeatable.  [harmonics: from the data]",
    ),
    click.Option(
        ["--reverting"], multiple=True, metavar="COL", help="A regressor whose coefficient reverts to a mean."
    ),
]
