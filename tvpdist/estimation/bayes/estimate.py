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
from tvpdist.estimation.bayes.steps import converge, most_iterations, update_start
from tvpdist.estimation.partitions import EstimationTask, Fits, Runtime, fit_partitions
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
_BRISK_RATIO = 0.1
_SLOW_RATIO = 0.001


def fit_pooled(
    request: EstimationTask, choices: Choices, runtime: Runtime
) -> tuple[Fits, Dynamics, dict[str, Any]]:
    """The fits, their volatility, and what to record of them."""
    with_errors = choices.sigma != "diagonal"
    volatility = None if choices.volatility is None else Volatility(choices.volatility)
    task = _bayes_task(request, volatility, choices.outliers)
    task = replace(task, shared=choices.shared, pools_variances=choices.pools_variances)
    panel = task.panel
    size = costs.sample_size(task)
    if size == len(panel.layout.equations):
        runtime.forewarn(0.0, costs.learning_seconds(task) + costs.sharing_seconds(task))
        population, fits = _learn_with_progress(task, with_errors, runtime)
    else:
        population = _population_of_sample(task, size, runtime)
        fits = Fits.empty(panel, with_errors, with_start=True)
        fit_partitions("bayes", _apply, task, (population, with_errors), fits, costs.work(task), runtime)

    details: dict[str, Any] = {"estimator": "bayes", "diffuse": 0, "still": _still(task, population)}
    if np.isfinite(population.degrees_of_freedom):
        details["degrees_of_freedom"] = float(population.degrees_of_freedom)
    if panel.lags:
        details["tightness"] = tuple(population.tightness.tolist())
    return fits, Dynamics(*population.volatility.tolist()), details


def _population_of_sample(task: BayesTask, size: int, runtime: Runtime) -> Population:
    """From a fixed random sample of so many equations, unless a stopped estimation has kept it."""
    count = len(task.panel.layout.equations)
    bundle = runtime.kept.load("population")
    learning = costs.learning_seconds(task) * size / count if bundle is None else 0.0
    runtime.forewarn(costs.applying_seconds(task), learning + costs.sharing_seconds(task))
    if bundle is not None:
        return Population(**bundle)
    sample = np.sort(np.random.default_rng(0).choice(count, size, replace=False))
    population, _ = _learn_with_progress(task.select(sample), with_errors=False, runtime=runtime)
    runtime.kept.save("population", population._asdict())
    return population


def minnesota_evidence(panel: Panel) -> float:
    """The log marginal likelihood of a VAR with constant coefficients, at the best tightness of its prior.

    Each equation is taken on its own. Values for different lags compare if their periods are the same.
    """
    none_drifts = np.zeros(panel.layout.offsets[-1], bool)
    request = EstimationTask(panel, "diagonal", none_drifts, prior=None, scale=None)
    with one_thread():
        fit = PooledFit(_bayes_task(request, Volatility()))
        for _ in range(3):
            update_start(fit)
            fit.refilter(Volatility())
        return float(_llf(fit).sum())


def _bayes_task(
    request: EstimationTask, volatility: Volatility | None, outliers: float | None = None
) -> BayesTask:
    panel = request.panel
    nodes = 12 if panel.layout.widths.max() <= 6 else 8  # a filter costs k², and there is one for each of k
    return BayesTask(
        panel=panel,
        drift=request.drift,
        drifting=request.drifting,
        prior=None,
        scale=request.scale,
        names=np.asarray(panel.layout.columns.codes[1], np.int64),
        minnesota=minnesota_for(panel, outliers) if panel.lags else None,
        volatility=volatility,
        nodes=nodes,
        outliers=outliers,
    )


def _learn_with_progress(task: BayesTask, with_errors: bool, runtime: Runtime) -> tuple[Population, Fits]:
    """In this process, which reports each iteration; or as one task on a worker."""
    progress = runtime.progress
    name = "Learning what the equations have in common"
    if not runtime.executor.remote:
        progress.stage(name, most_iterations(task.panel.layout, learning=True) + 1)
        return _learn(task, with_errors, progress.advance)
    progress.stage(name, 1)
    for done in runtime.executor.completed(_learn, [(0, task)], with_errors):
        if done is None:
            progress.advance(0)
        else:
            learnt = done[1]
    return learnt


def _learn(
    task: BayesTask, with_errors: bool, on_iteration: Callable[[], None] | None = None
) -> tuple[Population, Fits]:
    with one_thread():
        fit = converge(PooledFit(task), on_iteration)
        population = fit.population
        if task.outliers is not None:
            judged = np.isfinite(fit.limits) & ~fit.exact
            freedom = degrees_of_freedom(fit.filter(fit.volatility).standardised[judged])
            population = population._replace(degrees_of_freedom=np.array(freedom))
        return population, _fits(fit, with_errors)


def _apply(task: BayesTask, settings: tuple[Population, bool]) -> Fits:
    """Fit a partition to a population that is known."""
    population, with_errors = settings
    with one_thread():
        return _fits(converge(PooledFit(task, population)), with_errors)


def _llf(fit: PooledFit) -> Floats:
    """Each regression's, in the user's units."""
    return fit.llf(fit.volatility) - fit.data.observed * np.log(fit.data.y_units.size)


def _fits(fit: PooledFit, with_errors: bool) -> Fits:
    """The estimates in the user's units."""
    data = fit.data
    fits = Fits.empty(fit.task.panel, with_errors, with_start=True)
    found = fits.equations
    error_variance, steps, mean, variance = _with_guesses(fit)
    found["kind"] = data.kinds
    found["variance"] = error_variance * data.y_units.size**2 / data.scaling
    found["observed"] = data.observed
    found["converged"] = True
    found["rank"] = data.observed.clip(max=1)  # a proper start uses up no observation but the mean's
    found["exact"] = fit.exact
    found["zero"] = fit.exact & (data.kinds != SeriesKind.CONSTANT)
    fits.drift[:] = data.user_blocks(steps, of_steps=True)
    fits.start[:, 0] = data.user_mean(mean)
    fits.start[:, 1:] = data.user_blocks(variance)
    fits.persistence[:] = fit.persistence
    visible_ratios = drift.visible_ratio(data.periods) * fit.ratio_weight[:, None]
    visible_steps = fit.transition.steps(visible_ratios)[:, 0] * error_variance[data.owners]
    fits.terms[:] = np.column_stack(data.terms(variance, steps, visible_steps, fit.pooled))
    _enter_sites(fits.sites, fit)
    if with_errors:
        fits.errors[:] = np.where(fit.exact, np.nan, fit.filter(fit.volatility).clipped.T)
    return fits


def _enter_sites(rows: Floats, fit: PooledFit) -> None:
    """Fill `Fits.sites`, whose columns `start.with_common_parts` describes."""
    data = fit.data
    standard_errors = np.sqrt(fit.sites.variance)
    distances = (fit.sites.value - fit.start_mean) / standard_errors
    rows[:, 0] = np.where(fit.pooled & ~fit.exact[data.owners], distances, np.nan)
    rows[:, 1] = fit.start_variance / fit.sites.variance
    for batch in data.batches:
        sizes = (standard_errors * data.y_units.size[data.owners])[batch.columns]
        rows[batch.columns, 2 : 2 + sizes.shape[1]] = batch.basis.mT * sizes[:, :, None]


def _with_guesses(fit: PooledFit) -> tuple[Floats, Floats, Floats, Floats]:
    """The error variances, the steps' variances, and the start's means and variances, in standard units.

    A series that never moved is fitted with no error and no drift, so it could never follow a later move.
    It gets a guess in their place: a brisk drift in its level, and a slow one in its other coefficients.
    """
    data = fit.data
    constant = data.kinds == SeriesKind.CONSTANT
    guessed = constant[data.owners]
    error_variance = np.where(constant, _GUESSED_VARIANCE, fit.error_variance)
    carries_level = data.intercept | ~data.centring[data.owners]
    guessed_ratios = np.where(carries_level, _BRISK_RATIO, _SLOW_RATIO * fit.ratio_weight) * fit.drifting
    ratios = np.where(guessed, guessed_ratios, fit.coefficient_ratios())
    steps = fit.transition.steps(ratios[:, None])[:, 0] * error_variance[data.owners]
    mean = np.where(guessed, 0.0, fit.start_mean)
    variance = np.where(guessed & ~fit.lags, _GUESSED_VARIANCE, fit.start_variance)
    return error_variance, steps, mean, fit.transition.start(variance, steps, fit.persistence)


def _still(task: BayesTask, population: Population) -> tuple[str, ...]:
    """The names whose likelihood, taken over all equations, is about as high without any drift."""
    layout = task.panel.layout
    roles = Roles.of(layout)
    seasonal = roles.season >= 0
    # These coefficients of an equation have one ratio between them, so they are reported as one.
    tied = ~roles.slope & (task.drift == "scalar")
    if task.minnesota is not None:
        tied |= task.minnesota.deviation > 0
    tied &= ~seasonal
    still = population.names[population.evidence[:-1] < _NO_EVIDENCE]

    labels = layout.columns.levels[1]
    names = [
        str(labels[name]) for name in np.intersect1d(still, task.names[task.drifting & ~tied & ~seasonal])
    ]
    for season, (period, _) in enumerate(layout.components.seasons):
        waves = task.names[task.drifting & (roles.season == season)]
        if len(waves) and np.isin(waves, still).all():
            names.append(season_name(period))
    if (task.drifting & tied).any() and np.isin(task.names[tied], population.names).any():
        moving = np.setdiff1d(population.names, still)
        if not np.isin(task.names[tied], moving).any():
            names.append("any coefficient" if task.drift == "scalar" else "the lags")
    return tuple(names)
