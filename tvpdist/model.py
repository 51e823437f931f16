"""The model that users build: labelled data, and the jobs that can be done on them."""

import zlib
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np

from tvpdist.errors import InputError
from tvpdist.methods.protocol import Job, Model
from tvpdist.noise import Noise, checked, checked_prior
from tvpdist.panel.panel import Panel
from tvpdist.panel.timeline import time_text
from tvpdist.readers import build
from tvpdist.report.identification import warn_unidentified
from tvpdist.report.labels import period_at, several
from tvpdist.results import Results
from tvpdist.run import finished as runs
from tvpdist.run.options import ResourceOptions, RunOptions, Settings, choice, count, flag, settings
from tvpdist.state import State

if TYPE_CHECKING:
    from distributed import Client

_METHODS = ("auto", "orthogonal", "hyperbolic", "afresh")


class TVPSUR:
    """G regressions with correlated errors, whose coefficients follow random walks.

    `y` is (T, G) or (T,), with NaN where nothing was observed. `x` is a list or dict of G arrays
    (T, k_i), one (T, G, k) array, or one (T, k) array that all equations share; no intercept is
    added. `prior=(mean, cov)` is for the coefficients in the first period, before its data. Without
    it nothing is assumed of them.

    `filter`, `smooth`, `rolling` and `fit` take these options:

    - `se=False` skips the standard errors.
    - `client`: a `distributed.Client`. Without one, all runs in this process.
    - `stripes` overrides the planned partition.
    - `store`: a folder to write the run to, and to resume it from.
    - `checkpoint_every`: periods between checkpoints; by default chosen by elapsed time.
    - `memory`: what each process may use, such as "4GB".
    - `progress`: True prints the plan and the progress, False nothing at all.
    """

    def __init__(self, y: Any, x: Any, prior: Any = None) -> None:
        self._panel = build.from_arrays(y, x)
        self._prior = checked_prior(prior, self._panel.layout)

    @classmethod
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
        """One equation per entity, from a table or file with one row per entity and period."""
        return cls._of(
            build.from_long(data, entity, time, y, x, flag("intercept", intercept), **reading), prior
        )

    @classmethod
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
        """One equation per `y` column (by default all others), from a table with one row per period."""
        return cls._of(build.from_wide(data, y, x, time, flag("intercept", intercept), **reading), prior)

    @classmethod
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
        """From one formula, or a dict of them by equation. Formulas are code: use only trusted text."""
        return cls._of(build.from_formula(formula, data, entity, time, **reading), prior)

    @classmethod
    def from_var(
        cls, data: Any, lags: int = 1, *, time: Any = None, prior: Any = None, **reading: Any
    ) -> Self:
        """A vector autoregression: each column on `const`, lag 1 of all columns, lag 2, and so on."""
        return cls._of(build.from_var(data, count("lags", lags), time, **reading), prior)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was skipped or assumed in reading the data."""
        return self._panel.notes

    def estimate_noise(
        self,
        sigma: str = "auto",
        drift: str = "diagonal",
        constant: Iterable[Any] = (),
        factors: int | None = None,
        *,
        scale: Any = None,
        client: "Client | None" = None,
        memory: str | int | None = None,
        progress: bool | None = None,
    ) -> Noise:
        """Estimate the covariances of the errors and of the drift.

        `sigma` is "auto", "diagonal", "shrinkage", "factor" (with `factors` of them) or "full".
        `drift` is "diagonal", "scalar" or "full" within each regression. `constant` names
        regressors whose coefficients do not drift. `scale` is a known multiplier of the errors'
        standard deviations, (T, G) or (T,).
        """
        chosen = {"sigma": sigma, "drift": drift, "constant": constant, "factors": factors}
        return self._estimate(
            chosen, scale, settings({"client": client, "memory": memory, "progress": progress})
        )

    def filter(self, noise: Noise, *, se: bool = True, **options: Unpack[RunOptions]) -> Results:
        """Each period's coefficients, given the periods up to it."""
        return self._run(noise, Job("filter", flag("se", se)), options)

    def smooth(self, noise: Noise, *, se: bool = True, **options: Unpack[RunOptions]) -> Results:
        """Each period's coefficients, given all periods."""
        return self._run(noise, Job("smooth", flag("se", se)), options)

    def rolling(
        self,
        noise: Noise,
        window: int,
        method: str = "auto",
        *,
        se: bool = True,
        **options: Unpack[RunOptions],
    ) -> Results:
        """Each period's coefficients, given the last `window` periods, or all so far while there are fewer.

        The methods "orthogonal", "hyperbolic" and "afresh" give the same numbers; "auto" takes the cheapest.
        """
        job = Job("rolling", flag("se", se), count("window", window), choice("method", method, _METHODS))
        return self._run(noise, job, options)

    def fit(
        self,
        sigma: str = "auto",
        drift: str = "diagonal",
        constant: Iterable[Any] = (),
        factors: int | None = None,
        *,
        scale: Any = None,
        se: bool = True,
        **options: Unpack[RunOptions],
    ) -> Results:
        """`estimate_noise`, then `smooth`. A store that already holds the estimated noise supplies it."""
        if isinstance(sigma, Noise):
            raise InputError("fit estimates the noise; to use a Noise that you have, call smooth(noise)")
        held = () if constant is None else tuple(several(constant))
        chosen = {"sigma": sigma, "drift": drift, "constant": held, "factors": factors}
        job, means = Job("smooth", flag("se", se)), settings(options)
        # A store resumes only the same estimation, so it must be able to tell one scale from another.
        known = chosen if scale is None else chosen | {"scale": self._checksum(scale)}
        run = runs.execute(
            self._panel, self._prior, lambda: self._estimate(chosen, scale, means), job, means, known
        )
        warn_unidentified(run, stacklevel=3)
        return Results(run)

    def afresh(self, noise: Noise, at: int = -1, **options: Unpack[ResourceOptions]) -> State:
        """The state for the period at position `at`, given all periods, in one factorisation."""
        from tvpdist.methods.window.afresh import afresh

        position, resources = period_at(self._panel.time, at), settings(options, ResourceOptions).resources
        model = Model(self._panel, checked(noise, self._panel.layout, len(self._panel)), self._prior)
        return State._of(model, noise, afresh(model, position, resources), position)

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

    def _estimate(self, chosen: Mapping[str, Any], scale: Any, means: Settings) -> Noise:
        from tvpdist.estimation import estimate_noise

        return estimate_noise(
            self._panel,
            **chosen,
            prior=self._prior,
            scale=scale,
            executor=means.resources.executor,
            memory=means.resources.memory,
            progress=means.progress,
        )

    def _checksum(self, scale: Any) -> int:
        layout = self._panel.layout
        noise = checked(Noise([1.0] * len(layout.equations), 0.0, scale), layout, len(self._panel))
        return zlib.crc32(np.ascontiguousarray(noise.scale).data)

    def _run(self, noise: Noise, job: Job, options: RunOptions) -> Results:
        if not isinstance(noise, Noise):
            raise InputError(
                f"expected a Noise, from Noise(sigma, drift) or estimate_noise(); got {type(noise).__name__}"
            )
        run = runs.execute(self._panel, self._prior, noise, job, settings(options))
        warn_unidentified(run, stacklevel=4)
        return Results(run)
