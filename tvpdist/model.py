"""The model that users build: labelled data, and the jobs that can be done on them."""

import inspect
import sys
import zlib
from collections.abc import Iterable, Mapping
from copy import copy
from functools import partial
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np

from tvpdist.docstrings import documented
from tvpdist.errors import InputError
from tvpdist.methods.choice import posterior_at
from tvpdist.methods.protocol import TOLERANCE, Job
from tvpdist.noise import Noise, checked, checked_prior, on_periods
from tvpdist.noise.constraints.elimination import Constraints
from tvpdist.noise.constraints.reading import Request, read_constraints, with_constraints
from tvpdist.noise.scales import placed_scale
from tvpdist.panel.panel import Panel
from tvpdist.panel.timeline import time_text
from tvpdist.readers import build
from tvpdist.report.identification import warn_of_collinearity, warn_unidentified
from tvpdist.report.labels import first_period, period_at, several
from tvpdist.report.outliers import warn_of_far_errors
from tvpdist.results import Results
from tvpdist.run import components
from tvpdist.run import finished as runs
from tvpdist.run.options import (
    ResourceOptions,
    RunOptions,
    Settings,
    choice,
    count,
    error_allowed,
    flag,
    settings,
)
from tvpdist.run.serving import served
from tvpdist.run.specification import Specification
from tvpdist.state import State
from tvpdist.store.estimates import Estimates

if TYPE_CHECKING:
    from distributed import Client

    from tvpdist.evaluation.backtest import Backtest

_METHODS = ("auto", "orthogonal", "hyperbolic", "afresh")


@documented
class TVPSUR:
    """G regressions with correlated errors, whose coefficients follow random walks.

    Parameters
    ----------
    y : (T, G) or (T,) array
        NaN where nothing was observed. NumPy, pandas, xarray, Dask or Zarr.
    x : arrays
        A list or dict of G arrays (T, k_i), one (T, G, k) array, or one (T, k) array that all equations
        share. No intercept is added.
    $prior
    """

    #: The periods of the seasons whose harmonics the user left open.
    _open_seasons: tuple[float, ...] = ()
    #: What `constrain` was asked for, and what that comes to in the present layout.
    _requests: tuple[Request, ...] = ()
    _constraints: Constraints | None = None

    def __init__(self, y: Any, x: Any, prior: Any = None) -> None:
        self._panel = build.from_arrays(y, x)
        self._prior = checked_prior(prior, self._panel.layout)

    @classmethod
    @documented
    def from_long(
        cls,
        data: Any,
        entity: Any,
        time: Any,
        y: Any,
        x: Any = (),
        intercept: bool = True,
        *,
        prior: Any = None,
        **reading: Any,
    ) -> Self:
        """One equation per entity, from a table with one row per entity and period.

        Parameters
        ----------
        data : table or path
            A data frame, or a file of any kind that docs/data.md lists.
        entity, time : names, or lists of names
            The columns that say which equation and which period a row belongs to.
        y : name
            The column of the dependent variable.
        x : list of names
            The columns of the regressors.
        intercept : bool
            Whether to add the regressor `const`.
        $prior
        $reading

        Returns
        -------
        TVPSUR
        """
        return cls._of(
            build.from_long(data, entity, time, y, x, flag("intercept", intercept), **reading), prior
        )

    @classmethod
    @documented
    def from_wide(
        cls,
        data: Any,
        y: Any = None,
        x: Any = (),
        time: Any = None,
        intercept: bool = True,
        *,
        prior: Any = None,
        **reading: Any,
    ) -> Self:
        """One equation per `y` column, from a table with one row per period.

        Parameters
        ----------
        data : table or path
            A data frame, or a file of any kind that docs/data.md lists.
        y : list of names, optional
            The dependent variables; by default every column that has no other role.
        x : list of names
            The regressors, which all equations share.
        time : name, optional
            The column of dates; by default the index, or a column that reads as dates.
        intercept : bool
            Whether to add the regressor `const`.
        $prior
        $reading

        Returns
        -------
        TVPSUR
        """
        return cls._of(build.from_wide(data, y, x, time, flag("intercept", intercept), **reading), prior)

    @classmethod
    @documented
    def from_formula(
        cls,
        formula: str | Mapping[Any, str],
        data: Any,
        entity: Any = None,
        time: Any = None,
        *,
        prior: Any = None,
        **reading: Any,
    ) -> Self:
        """A model from formulas. They are code: use only trusted text.

        Parameters
        ----------
        formula : str or dict
            One formula, such as "y ~ x + log(z)", or one for each equation by its name. It may use the
            caller's functions.
        data : table or path
            A data frame, or a file of any kind that docs/data.md lists.
        entity : name, optional
            In a long table, the column that says which equation a row belongs to.
        time : name, optional
            The column of dates; by default the index, or a column that reads as dates.
        $prior
        $reading

        Returns
        -------
        TVPSUR
        """
        caller = sys._getframe(1)
        scope = {**caller.f_globals, **caller.f_locals}
        return cls._of(build.from_formula(formula, data, entity, time, scope, **reading), prior)

    @classmethod
    @documented
    def from_var(
        cls,
        data: Any,
        lags: int | str = 1,
        *,
        x: Any = (),
        intercept: bool = True,
        time: Any = None,
        prior: Any = None,
        **reading: Any,
    ) -> Self:
        """A vector autoregression: each column on `const`, lag 1 of all columns, lag 2, and so on.

        Parameters
        ----------
        data : table or path
            A data frame, or a file of any kind that docs/data.md lists.
        lags : int or "auto"
            The order, or "auto" to choose it by marginal likelihood. The first `lags` rows only supply lags.
        x : list of names
            Columns of `data` that are exogenous: regressors of every equation, after the lags.
        intercept : bool
            Whether to add the regressor `const`.
        time : name, optional
            The column of dates; by default the index, or a column that reads as dates.
        $prior
        $reading

        Returns
        -------
        TVPSUR
        """
        from tvpdist.estimation.lags import lags_for

        panel = build.from_var(data, lags_for(lags), time, x, flag("intercept", intercept), **reading)
        return cls._of(panel, prior)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was skipped or assumed in reading the data."""
        return self._panel.notes

    def with_components(self, trend: bool = False, seasonal: Any = (), reverting: Any = ()) -> Self:
        """A new model with a trend, seasons, or coefficients that revert to a mean.

        The added coefficients follow each equation's own, in the order of these arguments.

        Parameters
        ----------
        trend : bool
            Whether the intercept grows each period by a coefficient `slope`, which may drift.
        seasonal : number, list of numbers, or dict
            The length of each season in periods, such as 12 or 52.18. A dict gives each its number of
            harmonics, which is otherwise chosen from the data. Adds `sin(1,12)`, `cos(1,12)`, and so on.
        reverting : list of names
            Regressors whose coefficients revert to a constant, which is added as `name.mean`. For the
            intercept, that is a regression with AR(1) errors.

        Returns
        -------
        TVPSUR
        """
        model = copy(self)
        model._panel, model._prior = components.with_components(
            self._panel, self._prior, flag("trend", trend), seasonal, reverting
        )
        model._open_seasons = components.open_seasons(self._open_seasons, seasonal)
        model._constraints = read_constraints(model._panel.layout, self._requests) if self._requests else None
        return model

    def constrain(self, constraints: Any = (), common: Any = ()) -> Self:
        """A new model whose coefficients keep linear constraints in every period, besides any of this one.

        Parameters
        ----------
        constraints : str, list of str, or (R, q)
            Such as "labour[p_energy] = energy[p_labour]". One that names no equation, such as
            "stocks + bonds = 1", holds in each. A pair means R β = q, over all K coefficients.
        common : list of names
            Regressors that have one coefficient for all equations.

        Returns
        -------
        TVPSUR
        """
        layout = self._panel.layout
        model = copy(self)
        model._requests = (*self._requests, Request.of(layout, constraints, common))
        model._constraints = read_constraints(layout, model._requests)
        return model

    @documented
    def estimate_noise(
        self,
        sigma: str = "auto",
        drift: str = "diagonal",
        constant: Iterable[Any] = (),
        factors: int | None = None,
        *,
        scale: Any = None,
        estimator: str = "ml",
        volatility: str | float | None = None,
        correlation_decay: str | float | None = None,
        forgetting: float | None = None,
        outliers: str | float | None = None,
        shared: str | bool | None = None,
        client: "Client | None" = None,
        memory: str | int | None = None,
        progress: bool | None = None,
    ) -> Noise:
        """Estimate the covariances of the errors and of the drift.

        Parameters
        ----------
        $estimation
        $workers

        Returns
        -------
        Noise
            Its `estimation` tells how it was found.
        """
        chosen: dict[str, Any] = {"sigma": sigma, "drift": drift, "constant": constant, "factors": factors}
        chosen |= {"estimator": estimator, "volatility": volatility, "correlation_decay": correlation_decay}
        chosen |= {"forgetting": forgetting, "outliers": outliers, "shared": shared}
        return self._estimate(
            chosen,
            placed_scale(scale, self._panel),
            settings({"client": client, "memory": memory, "progress": progress}),
            self._panel,
        )

    @documented
    def filter(
        self,
        noise: Noise,
        *,
        se: bool = True,
        tolerance: float = TOLERANCE,
        add_equations: bool = False,
        **options: Unpack[RunOptions],
    ) -> Results:
        """Each period's coefficients, given the periods up to it.

        Parameters
        ----------
        $job
        $options

        Returns
        -------
        Results
        """
        return self._run(
            noise, Job("filter", flag("se", se), tolerance=error_allowed(tolerance)), options, add_equations
        )

    @documented
    def smooth(
        self,
        noise: Noise,
        *,
        se: bool = True,
        tolerance: float = TOLERANCE,
        add_equations: bool = False,
        **options: Unpack[RunOptions],
    ) -> Results:
        """Each period's coefficients, given all periods.

        Parameters
        ----------
        $job
        $options

        Returns
        -------
        Results
        """
        return self._run(
            noise, Job("smooth", flag("se", se), tolerance=error_allowed(tolerance)), options, add_equations
        )

    @documented
    def rolling(
        self,
        noise: Noise,
        window: int,
        method: str = "auto",
        *,
        se: bool = True,
        tolerance: float = TOLERANCE,
        add_equations: bool = False,
        **options: Unpack[RunOptions],
    ) -> Results:
        """Each period's coefficients, given the last `window` periods, or all so far while there are fewer.

        Parameters
        ----------
        window : int
            The number of periods in a window.
        method : {"auto", "orthogonal", "hyperbolic", "afresh"}
            All give the same numbers; "auto" takes the cheapest.
        $job
        $options

        Returns
        -------
        Results
        """
        job = Job(
            "rolling",
            flag("se", se),
            count("window", window),
            choice("method", method, _METHODS),
            tolerance=error_allowed(tolerance),
        )
        return self._run(noise, job, options, add_equations)

    @documented
    def fit(
        self,
        sigma: str = "auto",
        drift: str = "diagonal",
        constant: Iterable[Any] = (),
        factors: int | None = None,
        *,
        scale: Any = None,
        estimator: str = "ml",
        volatility: str | float | None = None,
        correlation_decay: str | float | None = None,
        forgetting: float | None = None,
        outliers: str | float | None = None,
        shared: str | bool | None = None,
        se: bool = True,
        tolerance: float = TOLERANCE,
        **options: Unpack[RunOptions],
    ) -> Results:
        """`estimate_noise`, then `smooth`. A store that already holds the estimated noise supplies it.

        Parameters
        ----------
        $estimation
        $accuracy
        $options

        Returns
        -------
        Results
        """
        if isinstance(sigma, Noise):
            raise InputError("fit estimates the noise; to use a Noise that you have, call smooth(noise)")
        held = () if constant is None else tuple(several(constant))
        chosen: dict[str, Any] = {"sigma": sigma, "drift": drift, "constant": held, "factors": factors}
        chosen |= {"estimator": estimator, "volatility": volatility, "correlation_decay": correlation_decay}
        chosen |= {"forgetting": forgetting, "outliers": outliers, "shared": shared}
        job, setup = Job("smooth", flag("se", se), tolerance=error_allowed(tolerance)), settings(options)
        scale = placed_scale(scale, self._panel)
        # A store resumes only the same estimation, so it must be able to tell one scale from another.
        known = chosen if scale is None else chosen | {"scale": self._checksum(scale)}
        known = known | {"constraints": self._constraints}
        run = runs.execute(
            self._panel, self._prior, partial(self._estimate, chosen, scale, setup), job, setup, known
        )
        warn_unidentified(run)
        warn_of_collinearity(run)
        warn_of_far_errors(run)
        return Results(run)

    @documented
    def afresh(self, noise: Noise, at: int = -1, **options: Unpack[ResourceOptions]) -> State:
        """One period's coefficients, given all periods, from one factorisation.

        Parameters
        ----------
        noise : Noise
            The covariances of the errors and of the drift.
        $at
        $resources

        Returns
        -------
        State
        """
        from tvpdist.methods.window.afresh import afresh

        position, resources = period_at(self._panel.time, at), settings(options, ResourceOptions).resources
        model = self._suiting(noise)
        given = Specification(model._panel, model._placed(noise), model._prior)
        with resources.executor.checked(self._panel):
            if given.model.constraints is not None:
                return State._of(
                    given, posterior_at(given.model, Job("smooth"), position, resources), position
                )
            return State._of(given, afresh(given.model, position, resources), position)

    @documented
    def backtest(
        self,
        start: Any,
        refit_every: int | None = None,
        *,
        noise: Noise | None = None,
        window: int | None = None,
        decay: float | None = None,
        horizon: int | None = None,
        **estimation: Any,
    ) -> "Backtest":
        """Forecast each period from the earlier ones alone, and score the forecasts beside simple rules.

        Parameters
        ----------
        start : date or int
            The first period to forecast, or its position. The noise is estimated on those before it.
        refit_every : int, optional
            Estimate the noise anew after every so many periods; by default only at `start`.
        noise : Noise, optional
            Use this noise, and estimate none.
        window : int, optional
            Of the rolling baseline; by default 60 periods, or those before `start` if they are fewer.
        decay : float, optional
            Of the exponentially weighted baseline; by default 0.98.
        horizon : int, optional
            Also score the forecasts up to so many steps ahead.
        **estimation
            The arguments of `estimate_noise`, such as `estimator="bayes"` or `client`. A `scale` is for the
            whole sample. With `store`, a folder or address, the same call resumes a stopped back-test.

        Returns
        -------
        Backtest
            It has `summary()`, `scores` and `errors`, and `at(h)` for each horizon.
        """
        from tvpdist.evaluation.replay import replay

        taken = [*ResourceOptions.__annotations__, "store", "storage_options"]
        options: Any = {key: estimation.pop(key) for key in taken if key in estimation}
        known = inspect.signature(self.estimate_noise).parameters
        if unknown := estimation.keys() - known.keys():
            raise TypeError(f"unknown option {min(unknown)!r}; those of estimation are {', '.join(known)}")
        setup = settings(options)
        if "scale" in estimation:
            estimation["scale"] = placed_scale(estimation["scale"], self._panel)
        model = self._suiting(noise) if noise is not None else self._as_known_at(start)
        given = None if noise is None else model._placed(noise)
        if noise is None and model._constraints is not None:
            estimation["constraints"] = model._constraints
        with setup.resources.executor.checked(self._panel):
            return replay(
                model._panel,
                model._prior,
                start,
                setup,
                estimation,
                refit_every,
                given,
                window,
                decay,
                horizon,
            )

    def __repr__(self) -> str:
        layout, time = self._panel.layout, self._panel.time
        return (
            f"<TVPSUR: G = {len(layout.equations):,}, K = {layout.offsets[-1]:,}, T = {len(time):,} "
            f"({time_text(time[0])} to {time_text(time[-1])})>"
        )

    @classmethod
    def _of(cls, panel: Panel, prior: Any = None) -> Self:
        model = cls.__new__(cls)
        model._panel, model._prior = panel, checked_prior(prior, panel.layout)
        return model

    def _estimate(
        self,
        chosen: Mapping[str, Any],
        scale: Any,
        setup: Settings,
        panel: Panel,
        kept: Estimates | None = None,
    ) -> Noise:
        from tvpdist.estimation import estimate_noise

        with setup.resources.executor.checked(panel):
            return estimate_noise(
                panel,
                **chosen,
                prior=self._prior,
                constraints=self._constraints,
                scale=scale,
                executor=setup.resources.executor,
                memory=setup.resources.memory,
                progress=setup.progress,
                kept=kept,
            )

    def _suiting(self, noise: Noise | None) -> Self:
        """The model with the harmonics that the noise names, for the seasons where they were left open."""
        harmonics = components.harmonics_of(noise, self._open_seasons) if isinstance(noise, Noise) else {}
        if harmonics.items() <= dict(self._panel.layout.components.seasons).items():
            return self
        return self.with_components(seasonal=harmonics)

    def _as_known_at(self, start: Any) -> Self:
        """The model with any harmonics that were left open chosen from the periods before `start` alone."""
        if not self._open_seasons:
            return self
        first = first_period(self._panel.time, start)
        harmonics = components.harmonics_before(self._panel, self._open_seasons, first)
        return self.with_components(seasonal=harmonics) if harmonics else self

    def _placed(self, noise: Noise) -> Noise:
        """The noise with this model's constraints, and with what it has by date in the order of the periods.

        Nothing below knows of dates.
        """
        if not isinstance(noise, Noise):
            return noise
        return on_periods(with_constraints(noise, self._constraints), self._panel)

    def _checksum(self, scale: Any) -> int:
        layout = self._panel.layout
        noise = checked(Noise([1.0] * len(layout.equations), 0.0, scale), layout, len(self._panel))
        return zlib.crc32(np.ascontiguousarray(noise.scale).data)

    def _run(self, noise: Noise, job: Job, options: RunOptions, add_equations: bool) -> Results:
        if not isinstance(noise, Noise):
            raise InputError(
                f"expected a Noise, from Noise(sigma, drift) or estimate_noise(); got {type(noise).__name__}"
            )
        model = self._suiting(noise)
        given = Specification(model._panel, model._placed(noise), model._prior)
        given = served(given, job, flag("add_equations", add_equations))
        run = runs.execute(given.panel, given.prior, given.noise, job, settings(options))
        warn_unidentified(run)
        warn_of_collinearity(run)
        warn_of_far_errors(run)
        return Results(run)
