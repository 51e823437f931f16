"""The "bayes" estimator for a whole panel: the population from a sample of equations, and then the rest."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.estimation.bayes import costs, drift
from tvpdist.estimation.bayes.fit import PooledFit
from tvpdist.estimation.bayes.minnesota import minnesota_for
from tvpdist.estimation.bayes.population import BayesTask, Population, Volatility
from tvpdist.estimation.bayes.robust import degrees_of_freedom
from tvpdist.estimation.bayes.steps import converge, most_rounds, update_start
from tvpdist.estimation.partitions import EstimationTask, Fits, Workplace, fit_partitions
from tvpdist.estimation.roles import Roles
from tvpdist.estimation.settings import Choices
from tvpdist.linalg.blas_threads import one_thread
from tvpdist.noise.learnt import Dynamics
from tvpdist.noise.outliers import SeriesKind
from tvpdist.panel.components import season_name
from tvpdist.panel.panel import Panel

#: A gain in log-likelihood that chance alone often gives.
_NO_EVIDENCE = 1.0
#: For a series that never moved: its error variance in standard units, and its drifts over that.
_GUESSED_VARIANCE = 0.25
_BRISK_RATIO, _SLOW_RATIO = 0.1, 0.001


def fit_pooled(
    request: EstimationTask, choices: Choices, place: Workplace
) -> tuple[Fits, Dynamics, dict[str, Any]]:
    """The fits, their volatility, and what to record of them."""
    with_errors = choices.sigma != "diagonal"
    volatility = None if choices.volatility is None else Volatility(choices.volatility)
    task = _task(request, volatility, choices.outliers)
    task = replace(task, shared=choices.shared, pools_variances=choices.pools_variances)
    panel = task.panel
    count = len(panel.layout.equations)
    size = costs.sample_size(task)
    bundle = place.kept.load("population") if size < count else None
    learning = costs.learning_seconds(task) * size / count if bundle is None else 0.0
    applying = costs.applying_seconds(task) if size < count else 0.0
    place.forewarn(applying, learning + costs.sharing_seconds(task))
    if size == count:
        population, fits = _learn_somewhere(task, with_errors, place)
    else:
        if bundle is None:
            sample = np.sort(np.random.default_rng(0).choice(count, size, replace=False))
            population, _ = _learn_somewhere(task.select(sample), False, place)
            place.kept.save("population", population._asdict())
        else:
            population = Population(**bundle)
        fits = Fits.empty(panel, with_errors, with_start=True)
        fit_partitions("bayes", _apply, task, (population, with_errors), fits, costs.work(task), place)
    details: dict[str, Any] = {"estimator": "bayes", "diffuse": 0, "still": _still(task, population)}
    if np.isfinite(population.degrees_of_freedom):
        details["degrees_of_freedom"] = float(population.degrees_of_freedom)
    if panel.lags:
        details["tightness"] = tuple(population.tightness.tolist())
    return fits, Dynamics(*population.volatility.tolist()), details


def minnesota_evidence(panel: Panel) -> float:
    """The log marginal likelihood of a VAR with constant coefficients, at the best tightness of its prior.

    Each equation is taken on its own. Values for different lags compare if their periods are the same.
    """
    request = EstimationTask(panel, "diagonal", np.zeros(panel.layout.offsets[-1], bool), None, None)
    with one_thread():
        fitted = PooledFit(_task(request, Volatility()))
        for _ in range(3):
            update_start(fitted)
            fitted.refilter(Volatility())
        return float(_llf(fitted).sum())


def _task(request: EstimationTask, volatility: Volatility | None, outliers: float | None = None) -> BayesTask:
    panel = request.panel
    names, lags = (
        np.asarray(panel.layout.columns.codes[1], np.int64),
        minnesota_for(panel, outliers) if panel.lags else None,
    )
    nodes = 12 if panel.layout.widths.max() <= 6 else 8  # a filter costs k², and there is one for each of k
    return BayesTask(
        panel,
        request.drift,
        request.drifting,
        None,
        request.scale,
        names,
        lags,
        volatility,
        nodes,
        outliers=outliers,
    )


def _learn_somewhere(task: BayesTask, with_errors: bool, place: Workplace) -> tuple[Population, Fits]:
    """In this process, which reports each round; or as one task on a worker."""
    progress = place.progress
    name = "Learning what the equations have in common"
    if not place.executor.remote:
        progress.stage(name, most_rounds(task.panel.layout, learning=True) + 1)
        return _learn(task, with_errors, progress.advance)
    progress.stage(name, 1)
    for done in place.executor.completed(_learn, [(0, task)], with_errors):
        if done is None:
            progress.advance(0)
        else:
            learnt = done[1]
    return learnt


def _learn(
    task: BayesTask, with_errors: bool, each_round: Callable[[], None] | None = None
) -> tuple[Population, Fits]:
    with one_thread():
        fitted = converge(PooledFit(task), each_round)
        population = fitted.common
        if task.outliers is not None:
            judged = np.isfinite(fitted.limits) & ~fitted.exact
            freedom = degrees_of_freedom(fitted.track(fitted.volatility).surprise[judged])
            population = population._replace(degrees_of_freedom=np.array(freedom))
        return population, _fits(fitted, with_errors)


def _apply(task: BayesTask, shared: tuple[Population, bool]) -> Fits:
    population, with_errors = shared
    with one_thread():
        return _fits(converge(PooledFit(task, population)), with_errors)


def _llf(fitted: PooledFit) -> Floats:
    return fitted.llf(fitted.volatility) - fitted.data.observed * np.log(fitted.data.y_units.size)


def _fits(fitted: PooledFit, with_errors: bool) -> Fits:
    data, fits = fitted.data, Fits.empty(fitted.task.panel, with_errors, with_start=True)
    found = fits.equations
    level, steps, mean, variance = _with_guesses(fitted)
    found["kind"] = data.kinds
    found["variance"] = level * data.y_units.size**2 / data.scaling
    found["observed"], found["converged"] = data.observed, True
    found["rank"] = data.observed.clip(max=1)  # a proper start uses up no observation but the mean's
    found["exact"] = fitted.exact
    found["zero"] = fitted.exact & (data.kinds != SeriesKind.CONSTANT)
    fits.drift[:] = data.user_blocks(steps, of_steps=True)
    fits.start[:, 0], fits.start[:, 1:] = data.user_mean(mean), data.user_blocks(variance)
    fits.persistence[:] = fitted.persistence
    visible_ratios = drift.visible_ratio(data.periods) * fitted.weight[:, None]
    visible_steps = fitted.transition.steps(visible_ratios)[:, 0] * level[data.owners]
    fits.terms[:] = np.column_stack(data.terms(variance, steps, visible_steps, fitted.pooled))
    deviations = np.sqrt(fitted.sites.variance)
    fits.sites[:, 0] = np.where(
        fitted.pooled & ~fitted.exact[data.owners], (fitted.sites.value - fitted.mean) / deviations, np.nan
    )
    fits.sites[:, 1] = fitted.variance / fitted.sites.variance
    for batch in data.batches:
        sizes = (deviations * data.y_units.size[data.owners])[batch.columns]
        fits.sites[batch.columns, 2 : 2 + sizes.shape[1]] = batch.basis.mT * sizes[:, :, None]
    if with_errors:
        fits.errors[:] = np.where(fitted.exact, np.nan, fitted.track(fitted.volatility).errors.T)
    return fits


def _with_guesses(fitted: PooledFit) -> tuple[Floats, Floats, Floats, Floats]:
    """The error variances, the steps' variances, and the start's means and variances, in standard units.

    A series that never moved is fitted with no error and no drift, so it could never follow a later move.
    It gets a guess in their place: a brisk drift in its level, and a slow one in its other coefficients.
    """
    data = fitted.data
    constant = data.kinds == SeriesKind.CONSTANT
    guessed = constant[data.owners]
    level = np.where(constant, _GUESSED_VARIANCE, fitted.level)
    carries_level = data.intercept | ~data.centring[data.owners]
    guessed_ratios = np.where(carries_level, _BRISK_RATIO, _SLOW_RATIO * fitted.weight) * fitted.drifting
    ratios = np.where(guessed, guessed_ratios, fitted.coefficient_ratios())
    steps = fitted.transition.steps(ratios[:, None])[:, 0] * level[data.owners]
    mean = np.where(guessed, 0.0, fitted.mean)
    variance = np.where(guessed & ~fitted.lags, _GUESSED_VARIANCE, fitted.variance)
    return level, steps, mean, fitted.transition.start(variance, steps, fitted.persistence)


def _still(task: BayesTask, population: Population) -> tuple[str, ...]:
    """The names whose likelihood, taken over all equations, is about as high without any drift."""
    labels, lags = task.panel.layout.columns.levels[1], task.minnesota
    roles = Roles.of(task.panel.layout)
    tied = (task.drift == "scalar") & ~roles.slope | (lags is not None and lags.deviation > 0)
    tied &= roles.season < 0
    quiet = population.names[population.evidence[:-1] < _NO_EVIDENCE]
    names = [
        str(labels[name])
        for name in np.intersect1d(quiet, task.names[task.drifting & ~tied & (roles.season < 0)])
    ]
    for season, (period, _) in enumerate(task.panel.layout.components.seasons):
        waves = task.names[task.drifting & (roles.season == season)]
        if len(waves) and np.isin(waves, quiet).all():
            names.append(season_name(period))
    if (task.drifting & tied).any() and np.isin(task.names[tied], population.names).any():
        loud = np.setdiff1d(population.names, quiet)
        if not np.isin(task.names[tied], loud).any():
            names.append("any coefficient" if task.drift == "scalar" else "the lags")
    return tuple(names)
