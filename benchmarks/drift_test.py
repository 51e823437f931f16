"""Size and power of the drift test at the 5% level, with and without its allowance for changing volatility.

Real rows keep a data set's regressors, and give its least-squares residuals random signs: the coefficients
are then constant, and the volatility is the data's own. For power, each coefficient also follows a random
walk, whose steps add up over the sample to a standard deviation of `reach` / √T times the residuals' over
the regressor's. The data are read from ../shared/data.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import tvpdist
from benchmarks import common
from tvpdist.estimation import drift_test

REACHES = (0, 5, 15)

#: Errors (T, G) and their regressors (T, G, k).
Sample = tuple[np.ndarray, np.ndarray]


def residuals(y: np.ndarray, x: np.ndarray) -> Sample:
    """`x` is (T, k) or (T, G, k), and gains an intercept."""
    x = np.broadcast_to(x.reshape(len(x), -1, x.shape[-1]), (*y.shape, x.shape[-1]))
    x = np.concatenate([np.ones((*y.shape, 1)), x], axis=2)
    fits = [x[:, i] @ np.linalg.lstsq(x[:, i], y[:, i])[0] for i in range(y.shape[1])]
    return y - np.column_stack(fits), x


def real() -> Iterator[tuple[str, Sample]]:
    def read(name: str, **options: object) -> pd.DataFrame:
        return pd.read_csv(common.SHARED_DATA / name, index_col=0, **options)

    returns = read("49_Industry_Portfolios.CSV", skiprows=11, nrows=1182).loc[196907:].to_numpy()
    factors = read("F-F_Research_Data_Factors.CSV", skiprows=3, nrows=1182).loc[196907:].to_numpy()
    yield "49 industries on three factors", residuals(returns - factors[:, 3:], factors[:, :3])
    stocks = read("sp500_2010_returns.csv")
    index = stocks.pop("SP500").to_numpy()
    yield "386 stocks on the index", residuals(stocks.to_numpy(), index[:, None])
    macro = read("fred_md.csv").iloc[1:].dropna(how="all").iloc[:-2].dropna(axis=1)
    growth = np.diff(np.log(macro.loc[:, (macro > 0).all()].to_numpy()), axis=0)
    lags = np.stack([growth[1:-1], growth[:-2]], axis=2)
    yield f"{growth.shape[1]} FRED-MD growth rates on two own lags", residuals(growth[2:], lags)
    rates = read("primiceri.csv").to_numpy()
    yield "Primiceri's VAR, two lags", residuals(rates[2:], np.hstack([rates[1:-1], rates[:-2]]))


def simulated(random: np.random.Generator) -> Iterator[tuple[str, Sample]]:
    for periods in (20, 200):
        x = np.concatenate([np.ones((periods, 500, 1)), random.normal(size=(periods, 500, 2))], axis=2)
        errors = random.normal(size=(periods, 500))
        yield "normal errors", (errors, x)
        yield (
            "their deviation triples for the last fifth",
            (errors * np.repeat([1, 1, 1, 1, 3], periods // 5)[:, None], x),
        )


def rejections(sample: Sample, reach: float, tests: int, random: np.random.Generator) -> np.ndarray:
    errors, x = sample
    chosen = np.arange(tests) % errors.shape[1]
    errors, x = errors[:, chosen], x[:, chosen]
    steps = reach / len(x) * errors.std(axis=0)[:, None] / np.sqrt((x**2).mean(axis=0))
    y = errors * random.choice([-1, 1], errors.shape)
    y += (x * (steps * random.normal(size=x.shape)).cumsum(axis=0)).sum(axis=2)
    return np.mean(drift_test(tvpdist.TVPSUR(y, x)._panel)[1:] < 0.05, axis=1)


def main() -> None:
    tests, random = 100 if common.parser(__doc__).parse_args().quick else 2000, np.random.default_rng(0)
    samples = [*(real() if common.SHARED_DATA.is_dir() else ()), *simulated(random)]
    common.print_table(
        ["errors", "T", *(f"reach {reach}" if reach else "no drift" for reach in REACHES)],
        (
            [name, len(sample[0])]
            + ["{:.1%} / {:.1%}".format(*rejections(sample, reach, tests, random)) for reach in REACHES]
            for name, sample in samples
        ),
        f"Rejections in {tests:,} series: drift_p / drift_robust_p",
    )


if __name__ == "__main__":
    main()
