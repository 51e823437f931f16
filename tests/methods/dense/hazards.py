"""Easy samples in which, late on, something happens that a covariance form loses digits to."""

from dataclasses import replace

import numpy as np

from tests.methods.running import resources, shapes
from tests.simulate import covariance, panel_of, regressors, signal
from tvpdist.methods.dense import plan
from tvpdist.methods.dense.checkpoint import flagged
from tvpdist.methods.protocol import Job, Model
from tvpdist.noise import Noise, checked, checked_prior
from tvpdist.progress import Progress
from tvpdist.store.sink import ResultSink

HAZARDS = (
    "leverage", "collinearity that ends", "collinearity that begins", "growth", "decay", "gap",
    "late regressor", "tiny sigma", "huge sigma", "nearly singular sigma", "outlier", "level shift",
)  # fmt: skip


def hazardous(seed, hazard, size, widths=(3, 2, 4), periods=120, drift="diagonal", prior=False):
    """The hazard arrives at two thirds of the sample. `size`, from 0 to 1, says how bad it is."""
    rng, late, count = np.random.default_rng(seed), 2 * periods // 3, len(widths)
    x, speed = regressors(rng, widths, periods), 10 ** rng.uniform(-4, 0)
    own, after = x[0], np.arange(periods - late)
    sigma, scale, path = covariance(rng, count), np.ones((periods, count)), None
    if hazard == "leverage":
        own[late, -1] = 10 ** (9 * size)
    elif hazard == "collinearity that ends":
        own[:late, -1] = own[:late, 0] + 10 ** (-5 * size) * own[:late, -1]
    elif hazard == "collinearity that begins":
        own[late:, -1] = (own[late:, 0] + 10 ** (-3 * size) * own[late:, -1]) * 10 ** (2 * size)
    elif hazard in ("growth", "decay"):
        own[late:, -1] *= 10 ** ((5 if hazard == "growth" else -8) * size * after / len(after))
    elif hazard == "late regressor":
        own[:late, -1] *= 10 ** (-8 * size) if size < 0.8 else 0.0
    elif hazard == "level shift":
        own[late:, -1] += 10 ** (4 * size)
    elif hazard in ("tiny sigma", "huge sigma"):
        scale[late:, 0] = 10 ** ((-4 if hazard == "tiny sigma" else 8) * size)
    elif hazard == "nearly singular sigma":
        path = np.tile(sigma, (periods, 1, 1))
        path[late:] = covariance(rng, count, count - 1) + 10 ** (-8 * size) * np.eye(count)
    steps = {
        "diagonal": lambda k: np.diag(rng.uniform(0.5, 1, k)),
        "singular": lambda k: rng.normal(size=(k, k - 1)),
        "zero": lambda k: np.zeros((k, k)),
        "forgetting": lambda k: np.zeros((k, k)),
    }.get(drift, lambda k: rng.normal(size=(k, k)))
    roots = [speed**0.5 * steps(k) for k in widths]
    shocks = rng.normal(size=(periods, count, 1))
    y = (
        signal(rng, x, roots)
        + scale * (np.linalg.cholesky(sigma if path is None else path) @ shocks)[:, :, 0]
    )
    y[rng.random(y.shape) < 0.05] = np.nan
    y[late, 0] = np.nan_to_num(y[late, 0]) if hazard != "leverage" else own[late, -1]
    if hazard == "outlier":
        y[late, 0] = 10 ** (5 * size)
    if hazard == "gap":  # precise data around it, so that the variance grows far beyond theirs
        y[late - int(size * periods / 2) : late, :2], scale[:] = np.nan, 10 ** (-1.5 * size) * speed**0.5
    given = speed * covariance(rng, sum(widths)) if drift == "coupled" else [root @ root.T for root in roots]
    noise = Noise(sigma, given, scale, **({"forgetting": 0.9} if drift == "forgetting" else {}))
    panel = panel_of(y, x)
    start = (0.0, 10 ** rng.uniform(-1, 4)) if prior else None
    moving = replace(checked(noise, panel.layout, periods), sigma_path=path)
    return Model(panel, moving, checked_prior(start, panel.layout))


def forms(model, job, **options):
    """The job's paths, and which periods went in covariance form."""
    sink = ResultSink(shapes(model))
    notes = plan.plan(model, job, resources(**options)).run(sink, Progress(False))
    taken = flagged(sink.latest().position["covariance"], len(model.panel))
    assert notes == {"covariance_periods": taken.sum(), "orthogonal_periods": (~taken).sum()}
    return sink.paths, taken


def distance(found, expected, se=True):
    """The largest difference between two jobs' paths, in standard errors."""
    units = {"params": expected["bse"], "errors": expected["errors_se"], "errors_se": expected["errors_se"]}
    units |= {"llf_obs": 1 + abs(expected["llf_obs"])} | ({"bse": expected["bse"]} if se else {})
    assert all(np.array_equal(np.isnan(found[name]), np.isnan(expected[name])) for name in units)
    return max(np.nanmax(abs(found[name] - expected[name]) / units[name], initial=0.0) for name in units)


def both_ways(model, kind, se=True, **options):
    """The distance between the settings of `arithmetic`, and which periods went in covariance form."""
    found, taken = forms(model, Job(kind, se), **options)
    expected, never = forms(model, Job(kind, arithmetic="orthogonal"))
    assert not never.any()
    return distance(found, expected, se), taken


def own_rounding(model, kind):
    """How far the orthogonal steps are from themselves, on the same model stated in other units."""
    noise, job = model.noise, Job(kind, arithmetic="orthogonal")
    path = None if noise.sigma_path is None else noise.sigma_path / 9
    restated = replace(noise, sigma=noise.sigma / 9, scale=3 * noise.scale, sigma_path=path)
    return distance(forms(replace(model, noise=restated), job)[0], forms(model, job)[0])
