"""Trends and seasons on real panels, against simple rules. The noise comes from the training part alone.

The short panels are those of `benchmarks.sharing`, scored in the same way but with `trend=True`.

Walmart's 45 stores have a yearly season and a dummy for each of the four holidays that the data flag. They
are trained on two years, and forecast 1 to 13 weeks ahead from each later week. The rival takes the same week
of last year, and adds the mean growth over a year in the last 13 weeks.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import tvpdist
from benchmarks import common, panels, sharing

TRAINING_WEEKS, HORIZON, YEAR, RECENT = 104, 13, 52, 13
HOLIDAYS = {"super_bowl": 2, "labor_day": 9, "thanksgiving": 11, "christmas": 12}


def trending_panels() -> Iterator[list[str]]:
    for panel in panels.short_panels():
        yield [panel.name, *(f"{figure:.2f}" for figure in sharing.forecasts(panel, trend=True))]


def walmart_table() -> pd.DataFrame:
    table = pd.read_csv(common.SHARED_DATA / "walmart.csv")
    table["Date"] = pd.to_datetime(table.Date, dayfirst=True)
    table["log_sales"] = np.log(table.Weekly_Sales)
    for name, month in HOLIDAYS.items():
        table[name] = table.Holiday_Flag * (table.Date.dt.month == month)
    return table


def last_year_errors(y: np.ndarray, ahead: int) -> np.ndarray:
    """For the weeks that are `ahead` of an origin at the end of the training part or later."""
    growth = pd.DataFrame(y).diff(YEAR)
    return (growth - growth.rolling(RECENT).mean().shift(ahead)).to_numpy()[TRAINING_WEEKS + ahead - 1 :]


def walmart() -> Iterator[list[str]]:
    table = walmart_table()
    training = table[table.Date < np.unique(table.Date)[TRAINING_WEEKS]]
    past, whole = (
        tvpdist.TVPSUR.from_long(rows, "Store", "Date", "log_sales", list(HOLIDAYS)).with_components(
            seasonal=52.18
        )
        for rows in (training, table)
    )
    noise = past.estimate_noise(estimator="bayes", progress=False)
    test = whole.backtest(TRAINING_WEEKS, noise=noise, horizon=HORIZON, progress=False)
    y = table.pivot(index="Date", columns="Store", values="log_sales").to_numpy()
    steps = range(1, HORIZON + 1)
    errors = {
        '`"bayes"` with a season': [test.at(ahead).errors.to_numpy() for ahead in steps],
        "last year's week plus recent growth": [last_year_errors(y, ahead) for ahead in steps],
    }
    for name, by_step in errors.items():
        parts = by_step[0], by_step[3], by_step[-1], np.vstack(by_step)
        yield [name, *(f"{np.sqrt(np.nanmean(part**2)):.1%}" for part in parts)]


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--only", choices=("panels", "walmart"), help="only this table")
    options = parser.parse_args()
    if not common.SHARED_DATA.is_dir():
        print(f"These contests need the data in {common.SHARED_DATA}")
        return
    with common.threads(1):
        if options.only != "walmart":
            header = ["panel", "MSE", "total's errors"]
            common.print_table(header, trending_panels(), "With a trend, against pooled differences")
        if options.only != "panels" and not options.quick:
            header = ["forecast", "1 week", "4 weeks", "13 weeks", "1 to 13 weeks"]
            common.print_table(header, walmart(), "Walmart: root mean square error of log sales")


if __name__ == "__main__":
    main()
