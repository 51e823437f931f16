"""What a job returns: coefficient paths, and all that follows from them."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from tvpdist.docstrings import documented
from tvpdist.errors import InputError
from tvpdist.locations import Address, StorageOptions, locate
from tvpdist.noise import Noise
from tvpdist.parallel.executor import Resources
from tvpdist.readers import build
from tvpdist.report import labels
from tvpdist.report.covariance import labelled_covariance
from tvpdist.report.identification import warn_unidentified
from tvpdist.report.outliers import warn_of_far_errors
from tvpdist.run import finished as runs
from tvpdist.run.options import ResourceOptions, RunOptions, count, critical_value, flag, generator, settings
from tvpdist.state import State

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

    from tvpdist.report.average import Average
    from tvpdist.report.connectedness import Connectedness
    from tvpdist.report.forecast import Forecast
    from tvpdist.report.summary import Summary
    from tvpdist.report.wald import WaldTest

_CHEAP_TO_COPY = 100_000


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """Filtered, smoothed or rolling estimates. They never change: `append` and `drop` give new ones."""

    _run: runs.Run

    @property
    def params(self) -> pd.DataFrame:
        """T × K estimates, with columns (equation, regressor); NaN where one is not identified."""
        return self._table("params")

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors of `params`. All are NaN after `se=False`."""
        return self._table("bse")

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """T × G: each period's regressors times its `params`."""
        return self._table("fitted")

    @property
    def resid(self) -> pd.DataFrame:
        """T × G: y minus `fittedvalues`."""
        y = np.empty((len(self._run.panel), len(self._run.panel.layout.equations)))
        for periods, equations in self._run.panel.blocks():
            y[periods, equations] = self._run.panel.read(periods, equations)[0]
        return y[self._run.job.first :] - self.fittedvalues

    @property
    def forecasts_error(self) -> pd.DataFrame:
        """T × G: y minus its prediction from earlier periods alone; NaN until there is one."""
        return self._table("errors")

    @property
    def standardized_forecasts_error(self) -> pd.DataFrame:
        """Each of `forecasts_error` over its own standard deviation. Equations stay correlated."""
        from tvpdist.report.diagnostics import standardised

        return pd.DataFrame(
            standardised(self._run), self._run.time, labels.equation_index(self._run.panel.layout)
        )

    @property
    def volatility(self) -> pd.DataFrame:
        """T × G: the errors' standard deviations. Where they move, each rests on earlier periods alone."""
        run = self._run
        return pd.DataFrame(run.volatility(), run.time, labels.equation_index(run.panel.layout))

    @property
    def weights(self) -> pd.DataFrame:
        """T × G, in (0, 1]: each value counted as if its error variance were divided by its weight."""
        run = self._run
        return pd.DataFrame(run.weights(), run.time, labels.equation_index(run.panel.layout), copy=True)

    @property
    def llf(self) -> float:
        """The exact diffuse log-likelihood of the whole sample, given any `weights`."""
        return self._run.llf

    @property
    def llf_obs(self) -> pd.Series:
        """Each period's part of `llf`."""
        return pd.Series(self._run.whole.read("llf_obs"), self._run.panel.time, name="llf_obs", copy=True)

    @property
    def noise(self) -> Noise:
        """The noise that the job used."""
        return self._run.noise

    @cached_property
    def state(self) -> State:
        """The filter's state after the last period; for a rolling run, the last window's."""
        return State._of(self._run.latest, self._run.final, len(self._run.panel) - 1)

    @property
    def rebuilds(self) -> int:
        """How often a hyperbolic window was rebuilt because it was losing accuracy."""
        return int(self._run.notes.get("rebuilds", 0))

    @documented
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Pointwise normal bands around `params`.

        Parameters
        ----------
        $alpha

        Returns
        -------
        DataFrame
            With columns (equation, regressor, "lower" or "upper").
        """
        width = critical_value(alpha)
        if not self._run.job.se:
            raise InputError("intervals need standard errors, and this run was made with se=False")
        return labels.interval(self.params, width * self.bse.to_numpy())

    @documented
    def cov_params(
        self, at: Any = -1, equation: Any = None, **options: Unpack[ResourceOptions]
    ) -> pd.DataFrame:
        """The covariance of `params` in one period.

        Parameters
        ----------
        $at
        equation : name, optional
            Gives only this equation's block.
        $resources

        Returns
        -------
        DataFrame
            K × K, or k_i × k_i.
        """
        run, position = self._run, labels.period_at(self._run.time, at)
        resources = settings(options, ResourceOptions, run.resources).resources
        posterior = partial(run.posterior, position, resources)
        with resources.executor.checked(run.panel):
            return labelled_covariance(run.panel.layout, posterior, equation, resources.memory)

    @documented
    def average(self, weights: Any = None, **options: Unpack[ResourceOptions]) -> "Average":
        """For each regressor, the path of the weighted sum of its coefficients over the equations.

        Its standard errors allow for all that the equations share, which takes one more pass over the data.

        Parameters
        ----------
        weights : G numbers, Series or dict, optional
            Used as they are, as a portfolio's. Where they have names, an equation that is left out has no
            weight. By default the equations that have a regressor get equal weights that sum to 1.
        $resources

        Returns
        -------
        Average
            With `mean` and `se`, each T × regressors, `conf_int` and `plot`.
        """
        from tvpdist.report.average import average

        return average(self._run, weights, settings(options, ResourceOptions, self._run.resources))

    @documented
    def wald_test(self, constraints: Any, at: Any = -1, **options: Unpack[ResourceOptions]) -> "WaldTest":
        """Test linear constraints on the coefficients of one period.

        Parameters
        ----------
        constraints : str, list of str, or (R, q)
            As for `TVPSUR.constrain`.
        $at
        $resources

        Returns
        -------
        WaldTest
            With `statistic`, `df` and `pvalue`.
        """
        from tvpdist.report.wald import wald_test

        position = labels.period_at(self._run.time, at)
        return wald_test(
            self._run, constraints, position, settings(options, ResourceOptions, self._run.resources)
        )

    @documented
    def forecast(
        self,
        x: Any = None,
        *,
        steps: int | None = None,
        scale: Any = None,
        given: Any = None,
        x_cov: Any = None,
    ) -> "Forecast":
        """Predict y in the periods after the last.

        The standard errors cover the estimates' uncertainty, the drift to come and the errors.

        Parameters
        ----------
        $forecast

        Returns
        -------
        Forecast
            With `mean` and `se`, each h × G, and their intervals, covariances, sums, draws and picture.
        """
        return self.state._forecast(x, steps, scale, given, x_cov, self._run.panel)

    @documented
    def sample(self, n: int, seed: Any = None, **options: Unpack[ResourceOptions]) -> "xarray.DataArray":
        """Exact joint draws of the smoothed paths, given the noise.

        Parameters
        ----------
        n : int
            The number of draws.
        seed : int or numpy.random.Generator, optional
            The same seed and `n` give the same draws.
        $resources

        Returns
        -------
        xarray.DataArray
            Over (draw, time, coefficient); NaN where a coefficient is not identified.
        """
        from tvpdist.report.dataset import labelled_draws
        from tvpdist.run.draws import sample

        chosen = settings(options, ResourceOptions, self._run.resources)
        return labelled_draws(self._run, sample(self._run, count("n", n), generator(seed), chosen))

    @documented
    def impulse_responses(
        self,
        steps: int = 12,
        at: Any = -1,
        orthogonalized: bool = True,
        generalized: bool = False,
        alpha: float | None = None,
        *,
        draws: int = 1000,
        seed: Any = 0,
        unit: bool = False,
    ) -> pd.DataFrame:
        """A VAR's responses to impulses, from one date's coefficients and error covariance.

        Parameters
        ----------
        $responses
        alpha : float, optional
            Adds 1 - alpha bands.

        Returns
        -------
        DataFrame
            Horizons 0 to `steps`, within dates if `at` is a list. The columns are (impulse, response), and
            with bands "estimate", "lower" or "upper". `attrs["explosive"]` counts such draws by date.
        """
        from tvpdist.report import responses

        impulse = responses.kind_of_impulse(
            flag("orthogonalized", orthogonalized), flag("generalized", generalized), flag("unit", unit)
        )
        bands = None
        if alpha is not None:
            critical_value(alpha)
            bands = responses.Bands(alpha, count("draws", draws, 2), generator(seed))
        positions = labels.periods_at(self._run.time, at)
        table = responses.impulse_responses(self._run, count("steps", steps, 0), positions, impulse, bands)
        return table if pd.api.types.is_list_like(at) else table.droplevel("time")

    @documented
    def plot_responses(
        self,
        steps: int = 12,
        at: Any = -1,
        orthogonalized: bool = True,
        generalized: bool = False,
        alpha: float | None = 0.05,
        *,
        draws: int = 1000,
        seed: Any = 0,
        impulses: Any = None,
        responses: Any = None,
        unit: bool = False,
    ) -> "Figure":
        """Draw `impulse_responses` as a grid, with a colour for each of up to six dates.

        Parameters
        ----------
        $responses
        alpha : float or None
            For 1 - alpha bands, or for none.
        impulses, responses : lists of names, optional
            By default the first six series.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from tvpdist.report.responses import kind_of_impulse
        from tvpdist.report.var_plots import ResponseGrid

        picture = ResponseGrid.of(self._run, dates := labels.several(at), impulses, responses)
        table = self.impulse_responses(
            steps, dates, orthogonalized, generalized, alpha, draws=draws, seed=seed, unit=unit
        )
        return picture.draw(table, kind_of_impulse(orthogonalized, generalized, unit), alpha)

    @documented
    def variance_decomposition(self, steps: int, at: Any = -1, generalized: bool = True) -> pd.DataFrame:
        """Each shock's share in the variance of each series' forecast error, in a VAR at one date.

        Parameters
        ----------
        $shares
        $at

        Returns
        -------
        DataFrame
            G × G. A row is a response, and sums to 1.
        """
        from tvpdist.report.responses import kind_of_impulse, variance_decomposition

        position, impulse = (
            labels.period_at(self._run.time, at),
            kind_of_impulse(True, flag("generalized", generalized)),
        )
        return variance_decomposition(self._run, count("steps", steps), position, impulse)

    @documented
    def connectedness(
        self, steps: int = 10, generalized: bool = True, at: Any = None, *, decay: float | None = None
    ) -> "Connectedness":
        """Diebold and Yilmaz's connectedness of a VAR's series, date by date.

        Parameters
        ----------
        $shares
        at : list of positions or dates, optional
            By default every date.
        decay : float, optional
            Filter again as Koop and Korobilis do, with a Σ that follows the one-step errors with this decay.

        Returns
        -------
        DataFrame
            In per cent: `["total"]`, and `["to"]`, `["from"]` and `["net"]` by series. It also has
            `.table()`, `.pairwise()` and `.plot()`.
        """
        from tvpdist.noise.record import read_forgetting
        from tvpdist.report.connectedness import Decompositions, connectedness
        from tvpdist.report.responses import kind_of_impulse

        time, impulse = self._run.time, kind_of_impulse(True, flag("generalized", generalized))
        positions = np.arange(len(time)) if at is None else labels.periods_at(time, at)
        decay = None if decay is None else read_forgetting(decay, "decay")
        return connectedness(Decompositions(self._run, count("steps", steps), impulse, decay), positions)

    def diagnostics(self, lags: int | None = None, equations: Any = None) -> pd.DataFrame:
        """Three tests for each equation.

        Ljung-Box and Jarque-Bera ask whether the standardised one-step errors are uncorrelated and normal.
        The drift test's null is that the coefficients are constant.

        Parameters
        ----------
        lags : int, optional
            For Ljung-Box; by default a fifth of the observations, at most 10.
        equations : list of names, optional
            By default all.

        Returns
        -------
        DataFrame
            A row for each equation, with each statistic and its p-value.
        """
        from tvpdist.report.diagnostics import diagnostics

        layout = self._run.panel.layout
        chosen = None if equations is None else labels.equations_in(layout, equations)
        return diagnostics(self._run.whole, None if lags is None else count("lags", lags), chosen)

    def summary(self) -> "Summary":
        """One screen about the run.

        Returns
        -------
        Summary
            Prints as text, and renders in a notebook.
        """
        from tvpdist.report.summary import summarise

        return summarise(self._run)

    @documented
    def plot(
        self, equations: Any = None, regressors: Any = None, *, kind: str = "auto", alpha: float = 0.05
    ) -> "Figure":
        """Draw coefficients over time.

        Parameters
        ----------
        equations, regressors : lists of names, optional
            By default all.
        kind : {"auto", "paths", "fan", "heatmap", "volatility", "outliers"}
            Paths have bands; a fan shows quantiles across equations. "auto" takes fans for many equations.
            "volatility" draws the errors' standard deviations instead, and "outliers" marks the values that
            lost weight.
        $alpha

        Returns
        -------
        matplotlib.figure.Figure
        """
        from tvpdist.report.plots import plot

        return plot(self._run, equations, regressors, kind, alpha)

    def to_xarray(self) -> "xarray.Dataset":
        """The paths as labelled arrays, which for a stored run are lazy.

        Returns
        -------
        xarray.Dataset
            Over (time, coefficient) and (time, series).
        """
        from tvpdist.report.dataset import to_dataset

        return to_dataset(self._run)

    @documented
    def revise(self, last: int, **options: Unpack[ResourceOptions]) -> "Results":
        """Smooth the last periods of a filter, and not the earlier ones.

        Parameters
        ----------
        last : int
            The number of periods.
        $resources

        Returns
        -------
        Results
        """
        run = self._run
        if run.job.kind == "rolling":
            raise InputError("revise applies to a filter's results, not a rolling window's; use model.smooth")
        if count("last", last) > len(run.panel):
            raise InputError(f"cannot revise the last {last:,} periods of only {len(run.panel):,}")
        return Results(runs.revised(run, int(last), settings(options, ResourceOptions, run.resources)))

    @documented
    def append(
        self,
        y: Any,
        x: Any = None,
        *,
        scale: Any = None,
        add_equations: bool = False,
        restate: bool = False,
        storage_options: StorageOptions = None,
        **options: Unpack[ResourceOptions],
    ) -> "Results":
        """The results for the sample and later periods, with the same noise. A stored run grows in its store.

        Parameters
        ----------
        y, x : arrays or table
            Shaped as for the model; or `y` alone is a table like the model's own, or a VAR's series.
        scale : array, optional
            The continuation of the noise's scale, if it has one.
        $joining
        restate : bool
            Let rows for periods that are there replace them. Otherwise such rows are skipped if they have
            the same values, and refused if not.
        storage_options : dict, optional
            Those of `y`, if it is an fsspec address. The run's store keeps its own.
        $resources

        Returns
        -------
        Results
        """
        run = self._whole("append to")
        chosen = settings(options, ResourceOptions, run.resources)
        later = build.following(
            run.panel,
            y,
            x,
            add_equations=flag("add_equations", add_equations),
            restate=flag("restate", restate),
            storage_options=storage_options,
        )
        longer = runs.appended(run, later, scale, chosen)
        warn_of_far_errors(longer, len(run.panel))
        return Results(longer)

    @documented
    def drop(self, periods: Any = None, equations: Any = None, **options: Unpack[RunOptions]) -> "Results":
        """The results with some observations treated as missing. A stored run is left as it is.

        The coefficients drift on through them. With both arguments, only the cells where they cross go.

        Parameters
        ----------
        periods : date, list, slice or mask, optional
            The periods to drop.
        equations : list of names, optional
            The equations to drop.
        $options

        Returns
        -------
        Results
        """
        run = self._whole("drop from")
        if periods is None and equations is None:
            raise InputError("drop needs periods=, equations= or both")
        rows = None if periods is None else labels.periods_in(run.time, periods)
        columns = None if equations is None else labels.equations_in(run.panel.layout, equations)
        smaller = runs.dropped(run, rows, columns, settings(options, RunOptions, run.resources))
        warn_unidentified(smaller)
        return Results(smaller)

    def __repr__(self) -> str:
        periods, coefficients = self._run.paths["params"].shape
        kind = {"filter": "filtered", "smooth": "smoothed", "rolling": "rolling"}[self._run.job.kind]
        equations = len(self._run.panel.layout.equations)
        return f"<Results: {kind}, G = {equations:,}, K = {coefficients:,}, T = {periods:,}>"

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        return {}

    def _table(self, name: str) -> pd.DataFrame:
        """Each caller gets a table of its own, so that no change to one reaches these results."""
        if name not in self._tables:
            layout, values = self._run.panel.layout, self._run.read(name)
            columns = layout.columns if name in ("params", "bse") else labels.equation_index(layout)
            if values.size <= _CHEAP_TO_COPY:
                return pd.DataFrame(values.copy(), self._run.time, columns, copy=False)
            values.flags.writeable = False
            self._tables[name] = pd.DataFrame(values, self._run.time, columns, copy=False)
        return self._tables[name].copy(deep=False)

    def _whole(self, action: str) -> runs.Run:
        if self._run.origin is not None:
            raise InputError(f"these results are a revision; {action} the ones they came from, then revise")
        return self._run


@documented
def load(path: Address, storage_options: StorageOptions = None) -> Results | State:
    """Open what was stored.

    Parameters
    ----------
    path : path or address
        The folder of a run, or the file of a state.
    $storage

    Returns
    -------
    Results or State
    """
    from tvpdist.run.stored import open_run
    from tvpdist.store.states import kind_of

    place = locate(path, storage_options)
    if kind_of(place) == "state":
        return State._load(place)
    return Results(runs.from_store(open_run(place), Resources()))
