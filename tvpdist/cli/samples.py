"""Tiny jobs that between them call every kernel, with the types of argument that real jobs give it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tvpdist.model import TVPSUR
from tvpdist.noise import FactorCovariance, Noise
from tvpdist.results import Results


def sample_jobs() -> dict[str, Callable[[], list[Any]]]:
    """Each job returns the arrays that it computed."""
    random = np.random.default_rng(0)
    x = random.normal(size=(14, 3, 2))
    y = (x * random.normal(1.0, 0.3, x.shape).cumsum(axis=0)).sum(axis=2) + random.normal(size=(14, 3))
    y[5, 1] = np.nan
    # Regressors that jump in one period, so that the covariance form rejects it.
    jolted = TVPSUR(y, x * np.where(np.arange(14) == 9, 1e3, 1.0)[:, None, None])
    model = TVPSUR(y, x)
    dense = Noise(0.5 + np.eye(3), 0.1)
    fading = Noise(dense.sigma, 0.0, forgetting=0.9)
    # One value of high leverage.
    levered = TVPSUR(y, np.where(x == x[9, 0, 0], 300.0, x))
    wide = TVPSUR(random.normal(size=(4, 150)), random.normal(size=(4, 150, 2)))
    several = TVPSUR(np.tile(y, 2) + random.normal(size=(14, 6)), np.tile(x, (1, 2, 1)))
    pooled: dict[str, Any] = {"estimator": "bayes", "shared": False, "progress": False}
    common_start = np.zeros(300), 1.0, np.eye(2)
    alike = TVPSUR(random.normal(size=(4, 150)), random.normal(size=(4, 150, 2)), prior=common_start)
    factor = Noise(FactorCovariance(np.ones((150, 1)), np.ones(150)), 0.1)

    def paths(model: TVPSUR, job: str, *arguments: Any, **options: Any) -> list[Any]:
        results: Results = getattr(model, job)(*arguments, progress=False, **options)
        ahead = np.ones((1, results.fittedvalues.shape[1], 2))
        return [results.params, results.bse, results.cov_params(2), results.forecast(ahead).se]

    def reports() -> list[Any]:
        results = model.smooth(dense, progress=False)
        return [results.diagnostics(), results.state.update(y[0], x[0]).bse, model.afresh(dense, 3).bse]

    def noise(**options: Any) -> list[Any]:
        return [model.estimate_noise(progress=False, **options).sigma]

    def persistence() -> list[Any]:
        reverting = TVPSUR(y[:, :1], x[:, :1]).with_components(reverting="x0")
        return [reverting.estimate_noise(constant="x1", progress=False).sigma]

    def components(**options: Any) -> list[Any]:
        reverting = levered.with_components(reverting="x0")
        return paths(reverting, "smooth", Noise(dense.sigma, 0.1, persistence=0.8), **options)

    def common_drift() -> list[Any]:
        noise = Noise(np.ones(150), 0.1, common_drift=0.1)
        return [wide.smooth(noise, stripes=2, progress=False).average().se, *paths(wide, "filter", noise)]

    return {
        "filter": partial(paths, model, "filter", dense),
        "smoother": partial(paths, model, "smooth", dense),
        "smoother in both forms": partial(paths, jolted, "smooth", dense),
        "smoother without standard errors": partial(paths, model, "smooth", dense, se=False),
        "forgetting": partial(paths, model, "smooth", fading),
        "smoother around a rejected period": partial(paths, levered, "smooth", dense),
        "stripes": partial(paths, levered, "smooth", dense, stripes=2),
        "forgetting in stripes": partial(paths, model, "filter", fading, stripes=2),
        **{
            f"{method} window": partial(paths, model, "rolling", dense, 5, method)
            for method in ("orthogonal", "hyperbolic", "afresh")
        },
        "mean reversion": components,
        "mean reversion in stripes": partial(components, stripes=2),
        "short window": partial(paths, model, "rolling", dense, 2),
        "factor filter": partial(paths, wide, "filter", factor),
        "factor smoother": partial(paths, wide, "smooth", factor),
        "factor window": partial(paths, wide, "rolling", factor, 3),
        "smoother in lanes": partial(paths, wide, "smooth", Noise(np.ones(150), 0.1)),
        "window in lanes": partial(paths, wide, "rolling", Noise(np.ones(150), 0.1), 3),
        "window in lanes without drift": partial(paths, wide, "rolling", Noise(np.ones(150), 0.0), 3),
        "common drift and averages": common_drift,
        "constraints": partial(paths, model.constrain(common="x0"), "smooth", dense),
        "states and diagnostics": reports,
        "likelihood of each regression": noise,
        "pooled estimates and volatility": partial(noise, estimator="bayes", volatility=0.9),
        "weights for outliers": partial(paths, model, "filter", Noise(dense.sigma, 0.1, outliers=1.5)),
        "pooled estimates in lanes": lambda: [several.estimate_noise(**pooled).sigma],
        "common start in lanes": partial(paths, alike, "smooth", Noise(np.ones(150), 0.1)),
        "likelihood with mean reversion": persistence,
        "joint likelihood": partial(noise, sigma="full"),
    }
