"""Correct digits of the filtered estimates and standard errors, on badly scaled and collinear data.

tvpdist, statsmodels' exact diffuse filter and a plain covariance-form filter meet the same data, with no
prior. The truth is a Kalman filter in 150-digit arithmetic, started from a variance of 1e60.
"""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import mpmath
import numpy as np

from benchmarks import common
from benchmarks.common import Simulated
from benchmarks.covariance_form import LARGE_VARIANCE, covariance_filter

Answer = tuple[np.ndarray, np.ndarray]


@mpmath.workdps(150)
def exact(system: Simulated) -> Answer:
    """(params, bse). Each period's errors are whitened, and then taken one by one."""
    precise = np.frompyfunc(mpmath.mpf, 1, 1)
    _, equations, regressors = system.x.shape
    size = equations * regressors
    whitener = np.array((mpmath.cholesky(mpmath.matrix(system.sigma), tol=0) ** -1).tolist())
    mean, cov, drift = precise(np.zeros(size)), precise(1e60 * np.eye(size)), precise(system.drift)
    params, variances = [], []
    for y, x in zip(precise(system.y), precise(system.x), strict=True):
        cov[np.diag_indices(size)] += drift
        design = np.repeat(whitener, regressors, axis=1) * x.ravel()
        for value, row in zip(whitener @ y, design, strict=True):
            seen = cov @ row
            gain = seen / (row @ seen + 1)
            mean, cov = mean + gain * (value - row @ mean), cov - np.outer(gain, seen)
        params.append(mean.astype(float))
        variances.append(cov.diagonal().astype(float))
    return np.array(params), np.sqrt(variances)


def ours(system: Simulated) -> Answer:
    results = system.model().filter(system.noise(), progress=False)
    return results.params.to_numpy(), results.bse.to_numpy()


def statsmodels(system: Simulated) -> Answer:
    return common.statsmodels_paths(common.state_space(system), "filter")


def digits(errors: np.ndarray) -> str:
    worst = np.abs(errors).max()
    return "NaN" if math.isnan(worst) else f"{min(max(-math.log10(worst + 1e-300), 0), 16):.1f}"


def scores(system: Simulated) -> list[str]:
    """Each method's worst coefficient and period, from five periods after β is identified."""
    settled, cells = slice(system.x.shape[2] + 4, None), []
    true_params, true_bse = (path[settled] for path in exact(system))
    for method in (ours, statsmodels, covariance_filter):
        try:
            params, bse = (path[settled] for path in method(system))
        except np.linalg.LinAlgError:
            cells.append("fails")
        else:
            errors = (params - true_params) / np.maximum(np.abs(true_params), true_bse)
            cells.append(f"{digits(errors)} / {digits(bse / true_bse - 1)}")
    return cells


def single(y: np.ndarray, x: np.ndarray, variance: float, drift: Any) -> Simulated:
    return Simulated(y[:, None], x[:, None], np.array([[variance]]), drift * np.ones(x.shape[1]))


def collinear(gap: float, drift: float, regressors: int = 3) -> Simulated:
    """X = [1, x, x + gap z, more noise] and y = 1 + 2x + 0.1e."""
    random = np.random.default_rng(0)
    x = random.standard_normal((200, regressors))
    x[:, 0], x[:, 2] = 1.0, x[:, 1] + gap * x[:, 2]
    return single(1 + 2 * x[:, 1] + 0.1 * random.standard_normal(len(x)), x, 0.01, drift)


def hard_cases() -> Iterator[tuple[str, Simulated]]:
    from statsmodels.datasets import longley

    data = longley.load_pandas()
    x = np.column_stack([data.exog, np.ones(len(data.exog))])
    yield "Longley, no drift", single(data.endog.to_numpy(), x, 92936.0, 0.0)
    plain = collinear(1.0, 0.0)
    for scale in (1e-8, 1e-6, 1e-4, 1.0, 1e4, 1e8):
        units = np.array([1.0, scale])
        system = single(plain.y[:, 0], plain.x[:, 0, :2] * units, 0.01, 1e-4 / units**2)
        yield f"a regressor times {scale:g}", system
    pair, units = common.simulate(2, 2, 200), np.array([1.0, 1e-4])
    sigma, drift = pair.sigma * np.outer(units, units), pair.drift * np.repeat(units**2, 2)
    yield "one equation's y times 0.0001", Simulated(pair.y * units, pair.x, sigma, drift)
    for drift in (0.0, 1e-4):
        yield f"X = [1, x, x + 1e-5 z], drift {drift:g}", collinear(1e-5, drift)


def sweep(regressors: int, gaps: list[float]) -> Iterator[list[str]]:
    for gap in gaps:
        system = collinear(gap, 1e-4, regressors)
        yield [str(regressors), f"{np.linalg.cond(system.x[:, 0]):.0e}", *scores(system)]


def main() -> None:
    quick = common.parser(__doc__).parse_args().quick
    warnings.simplefilter("ignore")
    print("Correct digits in the worst estimate / in the worst standard error, over all settled periods.")
    print("An estimate's error is relative to its size or to its standard error, whichever is larger.")
    print("NaN marks a negative variance.")
    print(f"The covariance form starts from a variance of {LARGE_VARIANCE:g}.\n")
    methods = ["tvpdist", "statsmodels", "NumPy covariance form"]
    rows = ([name, *scores(system)] for name, system in hard_cases())
    common.print_table(["case", *methods], rows, "Hard cases")
    sweeps = [
        *sweep(3, [10.0**-power for power in range(0, 11, 2)]),
        *sweep(90, [] if quick else [1, 1e-4, 1e-8]),
    ]
    title = "Two regressors ever closer to each other, drift 0.0001"
    common.print_table(["regressors", "condition number of X", *methods], sweeps, title)


if __name__ == "__main__":
    main()
