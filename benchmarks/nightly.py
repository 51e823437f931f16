"""A run that is updated every night: what one more day costs, and how good a new listing's beta is."""

import resource
import subprocess
import sys
import tempfile
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import tvpdist
from benchmarks import common
from benchmarks.common import hardware, parser, print_table, seconds_text

#: The options of the estimator "bayes".
MODELS = {"separate": {"sigma": "diagonal", "shared": False}, "default": {}}
_SPARE_DAYS = 20
TRAINING = 250


def market(stocks: int, days: int) -> pd.DataFrame:
    """Daily returns in per cent, with drifting betas and one shock besides the market's."""
    random = np.random.default_rng(0)
    index = pd.bdate_range("2010-01-04", periods=days, name="date")
    factor, shock = random.normal(size=(2, days, 1))
    betas = random.normal(1.0, 0.3, stocks) + random.normal(0.0, 0.01, (days, stocks)).cumsum(axis=0)
    errors = random.uniform(1.0, 2.0, stocks) * random.normal(size=betas.shape)
    returns = betas * factor + random.normal(0.0, 0.3, stocks) * shock + errors
    return pd.DataFrame(returns, index, [f"s{i}" for i in range(stocks)]).assign(mkt=factor).round(4)


def files_of(store: Path) -> dict[tuple[int, int], int]:
    """The size of each file. One that was only moved or linked keeps its key."""
    found = (path.stat() for path in store.rglob("*") if path.is_file())
    return {(status.st_ino, status.st_mtime_ns): status.st_size for status in found}


def command(*words: object) -> tuple[float, float]:
    """Its seconds on the clock and on the processor."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "tvpdist", *map(str, words)], check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.perf_counter() - began, sum(after[:2]) - sum(before[:2])


def cost(stocks: int, lengths: list[int], names: list[str], folder: Path) -> None:
    """A run that is in the `folder` already takes its next days."""
    table = market(stocks, max(lengths) + _SPARE_DAYS)
    today = folder / "today.csv"
    rows = []
    for name, days in product(names, lengths):
        store = folder / f"{name}-{stocks}-{days}.zarr"
        nights = 1
        if not (store / "zarr.json").exists():
            training = tvpdist.TVPSUR.from_wide(table[:TRAINING], x="mkt")
            noise = training.estimate_noise(estimator="bayes", **MODELS[name])
            tvpdist.TVPSUR.from_wide(table[:days], x="mkt").filter(noise, store=store)
            nights = 2  # the first compiles whatever the fit did not need
        first = tvpdist.load(store).llf_obs.size
        for day in range(first, first + nights):
            table[day : day + 1].to_csv(today)
            held = files_of(store)
            seconds = command("update", store, today)
        written = [size for key, size in files_of(store).items() if key not in held]
        rows.append(
            [name, f"{days:,}", *map(seconds_text, seconds), len(written), f"{sum(written) / 1e6:.0f}"]
        )
    header = ["noise", "days so far", "time", "processor", "files written", "MB"]
    print_table(header, rows, f"One more day of {stocks:,} stocks, by `tvpdist update`")


def years(nights: int) -> None:
    table = market(20, TRAINING + nights)
    model = tvpdist.TVPSUR.from_wide(table[:TRAINING], x="mkt")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder) / "run.zarr"
        results = model.filter(model.estimate_noise(estimator="bayes"), store=store)
        for night in range(1, nights + 1):
            began = time.process_time()
            results = results.append(table.iloc[[TRAINING + night - 1]])
            updating = time.process_time() - began
            if night in (10, nights):
                opening = common.timed(lambda: tvpdist.load(store).state.params)[0]
                rows.append(
                    [f"{night:,}", seconds_text(updating), seconds_text(opening), len(files_of(store))]
                )
    print_table(["updates", "one more", "opening", "files"], rows, "A run of 20 stocks")


def betas(returns: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least squares slopes, and their variances."""
    design = np.column_stack([np.ones(len(index)), index])
    solution, squares = np.linalg.lstsq(design, returns)[:2]
    return solution[1], squares / (len(index) - 2) * np.linalg.inv(design.T @ design)[1, 1]


def listings(table: pd.DataFrame, joining: int, horizons: list[int]) -> list[list[str]]:
    """Each quarter of the stocks in turn is listed on the day `joining`; the others were there before."""
    stocks = table.columns.drop("mkt")
    index = table["mkt"].to_numpy()
    errors: dict[tuple[int, str], list[np.ndarray]] = {}
    for part in range(4):
        new = stocks[part::4]
        model = tvpdist.TVPSUR.from_wide(table[:joining].drop(columns=new), x="mkt")
        results = model.filter(model.estimate_noise(estimator="bayes"), tolerance=1e-3)
        results = results.append(table[joining : joining + max(horizons)], add_equations=True)
        year = slice(max(joining - 252, 0), joining)
        others = betas(table[stocks.difference(new)].to_numpy()[year], index[year])[0]
        for days in horizons:
            end = joining + days
            own, variances = betas(table[new].to_numpy()[joining:end], index[joining:end])
            weights = others.var() / (others.var() + variances)
            truth = betas(table[new].to_numpy()[end : end + 126], index[end : end + 126])[0]
            estimates = {
                "tvpdist": results.params.iloc[end - 1].xs("mkt", level=1)[new].to_numpy(),
                "Vasicek": weights * own + (1 - weights) * others.mean(),
                "least squares": own,
            }
            for name, estimate in estimates.items():
                errors.setdefault((days, name), []).append(estimate - truth)
    scores = {key: f"{np.sqrt(np.mean(np.concatenate(found) ** 2)):.3f}" for key, found in errors.items()}
    return [[str(days), *(scores[days, name] for name in estimates)] for days in horizons]


def newcomers() -> None:
    recent = 100 * pd.read_csv(common.SHARED_DATA / "sp500_2010_returns.csv", index_col=0)
    prices = pd.read_csv(common.SHARED_DATA / "stock_prices_2003.csv", index_col=0)
    earlier = 100 * prices.pct_change()[1:].reset_index(drop=True)
    earlier = earlier.loc[:, (earlier.abs() < 30).all()]  # the prices are not adjusted for splits
    cases = {
        "2010, after 126 days": (
            recent.rename(columns={"SP500": "mkt"}).reset_index(drop=True),
            126,
            [10, 21],
        ),
        "2003 to 2007, after 875 days": (earlier.assign(mkt=earlier.mean(axis=1)), 875, [10, 21, 252]),
    }
    rows = [[name, *row] for name, case in cases.items() for row in listings(*case)]
    header = ["stocks", "days listed", "tvpdist", "Vasicek", "least squares"]
    print_table(header, rows, "RMSE of a new listing's beta, against least squares on up to 126 later days")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("part", choices=["cost", "years", "newcomers"])
    arguments.add_argument("--stocks", type=int, default=3000)
    arguments.add_argument("--days", type=int, nargs="+", default=[250, 2500])
    arguments.add_argument("--noise", choices=list(MODELS), nargs="+", default=list(MODELS))
    arguments.add_argument("--folder", type=Path, help="keep the runs here, to measure again without fitting")
    arguments.add_argument("--nights", type=int, default=1000)
    chosen = arguments.parse_args()
    warnings.simplefilter("ignore")
    print(hardware())
    if chosen.part == "cost":
        with tempfile.TemporaryDirectory() as scratch:
            cost(chosen.stocks, chosen.days, chosen.noise, chosen.folder or Path(scratch))
    elif chosen.part == "years":
        years(chosen.nights)
    else:
        newcomers()


if __name__ == "__main__":
    main()
