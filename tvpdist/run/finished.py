"""Finished runs, in memory or in a store, and the runs that follow from them."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.locations import Location
from tvpdist.memory import require
from tvpdist.methods.choice import choose, own_checkpoint, posterior_at
from tvpdist.methods.protocol import Job, Model, Notes
from tvpdist.noise import Noise, Prior
from tvpdist.noise.factors import error_variances
from tvpdist.noise.outliers import before_weights
from tvpdist.panel.panel import Panel
from tvpdist.parallel.executor import Executor, Resources
from tvpdist.run.options import Settings
from tvpdist.run.resuming import PastNeeded, Resumed
from tvpdist.run.specification import Specification
from tvpdist.store.masking import masked
from tvpdist.store.sink import Bundle, Checkpoint, ResultSink, path_shapes

if TYPE_CHECKING:
    from tvpdist.methods.protocol import Posterior
    from tvpdist.run.stored import StoredRun

ALL = slice(None)
_NUMBERS_COPIED_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class Run:
    given: Specification
    job: Job
    resources: Resources
    #: Arrays by the names of `path_shapes`, for the periods from `job.first` on. Zarr arrays are lazy.
    paths: Mapping[str, Any]
    notes: Notes
    checkpoint: Checkpoint | None
    store: Location | None = None
    #: The run whose last periods this one revises.
    origin: "Run | None" = None
    #: Of a stored run: the edition of its data, and the last arrays of its tracker if the store keeps them.
    edition: int | None = None
    tracker: Bundle | None = None

    @property
    def panel(self) -> Panel:
        return self.given.panel

    @property
    def noise(self) -> Noise:
        return self.given.noise

    @property
    def model(self) -> Model:
        return self.given.model

    @property
    def time(self) -> Any:
        return self.panel.time[self.job.first :] if self.job.first else self.panel.time

    @property
    def whole(self) -> "Run":
        """The run that covers every period."""
        return self.origin or self

    @cached_property
    def latest(self) -> Specification:
        """All that the last period needs of `given`. With the store's tracker it reads no earlier one."""
        return self.given if self.tracker is None else Resumed.of(self.given, len(self.panel), self.tracker)

    @cached_property
    def final(self) -> "Posterior":
        """What is known of the coefficients after the last period."""
        if self.origin is not None:
            return self.origin.final
        job = self.job if self.job.kind == "rolling" else replace(self.job, kind="filter", first=0)
        last = len(self.panel) - 1
        if isinstance(self.latest, Resumed):
            self.latest.close_the_past()
            with suppress(PastNeeded):
                return posterior_at(self.latest.model_on(None), job, last, Resources(), self.checkpoint)
        return posterior_at(self.model, job, last, Resources(), self.checkpoint)

    def posterior(self, position: int, resources: Resources) -> "Posterior":
        """What the run knows of the coefficients at this position among its own periods."""
        at = self.job.first + position
        return self.final if at == len(self.panel) - 1 else posterior_at(self.model, self.job, at, resources)

    @cached_property
    def llf(self) -> float:
        return float(self.whole.read("llf_obs").sum())

    def __getstate__(self) -> dict[str, Any]:
        """A copy in another process goes without the client, and without what it can compute again."""
        kept = {field.name: getattr(self, field.name) for field in fields(self)}
        return kept | {"resources": replace(self.resources, executor=Executor())}

    def volatility(self, equations: slice | Ints = ALL) -> Floats:
        """The errors' standard deviations in the run's periods."""
        noise = self.model.noise
        deviations = np.sqrt(error_variances(noise.sigma))[equations]
        scale = noise.expected_scale(slice(self.job.first, None), equations)
        return deviations * (np.ones((len(self.time), 1)) if scale is None else scale)

    def weights(self, equations: slice | Ints = ALL) -> Floats:
        """The weight that each value of the run's periods got. They must not be changed."""
        if not self.noise.outliers:
            count = len(self.panel.layout.widths[equations])
            return np.broadcast_to(1.0, (len(self.time), count))
        assert self.model.noise.weights is not None
        return self.model.noise.weights[self.job.first :, equations]

    def read(self, name: str, periods: slice = ALL, columns: slice | Ints = ALL) -> Floats:
        """Part of a path, which must not be changed. No weight is part of its own period's `errors_se`."""
        values = self._as_written(name, periods, columns)
        if name != "errors_se" or not self.noise.outliers:
            return values
        return before_weights(values, self.volatility(columns)[periods], self.weights(columns)[periods])

    def _as_written(self, name: str, periods: slice, columns: slice | Ints) -> Floats:
        path = self.paths[name]
        if path.ndim == 1:
            return np.asarray(path[periods])
        if isinstance(path, np.ndarray):
            return path[periods, columns]
        width = len(range(path.shape[1])[columns]) if isinstance(columns, slice) else len(columns)
        needed = 8 * len(range(path.shape[0])[periods]) * width
        require(needed, None, f"reading {name}", "select a part from to_xarray(), which is lazy")
        return np.asarray(path.oindex[periods, columns])


def execute(
    panel: Panel,
    prior: Prior | None,
    noise: Noise | Callable[..., Noise],
    job: Job,
    settings: Settings,
    noise_settings: Mapping[str, Any] | None = None,
) -> Run:
    """Do the job. A `noise` that is a function is called only once it is known to be needed."""
    resources = settings.resources
    progress = settings.progress
    job = _as_set(job, settings)
    try:
        if settings.store is not None:
            from tvpdist.run.stored import run_stored

            every = settings.checkpoint_every
            stored = run_stored(
                settings.store, panel, prior, noise, job, resources, every, progress, noise_settings
            )
            return from_store(stored, resources, panel.formulas)
        shapes = _shapes(panel, 0, resources)
        with resources.executor.checked(panel):
            noise = noise if isinstance(noise, Noise) else noise(panel)
            given = Specification(panel, noise, prior)
            _, plan = choose(given.model_on(resources.executor), job, resources)
            if progress.show is not False:
                progress.say(str(plan))
            sink = ResultSink(shapes)
            notes = plan.run(masked(sink, panel), progress)
        return Run(given, job, resources, _frozen(sink.paths), notes, sink.latest())
    finally:
        progress.close()


def from_store(stored: "StoredRun", resources: Resources, formulas: Any = None) -> Run:
    """`formulas` are those of the caller's own model: a store holds none."""
    panel = replace(stored.panel, formulas=formulas)
    given = Specification(panel, stored.noise, stored.prior)
    paths = _frozen(stored.paths)
    run = Run(given, stored.job, resources, paths, stored.notes, stored.checkpoint, stored.path)
    return replace(run, edition=stored.edition, tracker=stored.tracker)


def revised(run: Run, last: int, settings: Settings) -> Run:
    """The last periods of a filter or a smoother, given all the data."""
    whole = run.whole
    job = replace(whole.job, kind="smooth", first=len(run.panel) - last)
    if whole.job.kind == "smooth":
        paths = {name: whole._as_written(name, slice(job.first, None), ALL) for name in whole.paths}
        return replace(whole, job=job, paths=paths, store=None, origin=whole)
    return replace(_rerun(whole, whole.given, job, len(run.panel), settings), origin=whole)


def appended(run: Run, later: Panel, scale: Any, settings: Settings) -> Run:
    """`later` is as `following` reads it, and `scale` as the user gave it."""
    if run.store is not None:
        from tvpdist.run.updates import update_run

        try:
            stored = update_run(
                run.store, later, settings.resources, settings.progress, scale, edition=run.edition
            )
        finally:
            settings.progress.close()
        return from_store(stored, settings.resources, later.formulas)
    from tvpdist.run.changes import change_of

    for note in later.notes:
        settings.progress.say(note)
    if not len(later):
        return run
    change = change_of(run, later, scale)
    return _rerun(run, change.given, run.job, change.unchanged, settings)


def dropped(run: Run, periods: Ints | None, equations: Ints | None, settings: Settings) -> Run:
    """The same job without the observations where `periods` and `equations` cross; None is all."""
    panel = run.panel.without(periods, equations)
    if settings.store is not None:
        return execute(panel, run.given.prior, run.noise, run.job, settings)
    unchanged = 0 if periods is None else int(periods.min(initial=len(panel)))
    return _rerun(run, replace(run.given, panel=panel), run.job, unchanged, settings)


def _rerun(old: Run, given: Specification, job: Job, unchanged: int, settings: Settings) -> Run:
    """Do the job, reusing a run whose first `unchanged` periods had the same data."""
    resources = settings.resources
    progress = settings.progress
    job = _as_set(job, settings)
    shapes = _shapes(given.panel, job.first, resources)
    sink = _Tail(shapes, job.first)
    try:
        with resources.executor.checked(given.panel):
            model = given.model_on(resources.executor)
            begun = None if old.checkpoint is None else old.checkpoint.algorithm
            method, plan = choose(model, job, resources, begun)
            checkpoint = own_checkpoint(method, _usable(old, model, unchanged))
            reused = method.reusable(model, job, unchanged, checkpoint)
            if reused is not None:
                sink.commit(reused.checkpoint)
                step = max(1, _NUMBERS_COPIED_AT_ONCE // int(model.panel.layout.offsets[-1]))
                for start in range(job.first, reused.periods, step):
                    rows = slice(start, min(start + step, reused.periods))
                    kept = {name: _padded(old.paths[name][rows], shapes[name]) for name in reused.paths}
                    sink.write(rows, kept)
            notes = plan.run(masked(sink, given.panel), progress)
    finally:
        progress.close()
    return Run(given, job, resources, _frozen(sink.paths), notes, sink.latest())


def _usable(old: Run, model: Model, unchanged: int) -> Checkpoint | None:
    """The old run's checkpoint. If series have joined, only a filter's last state can take them in."""
    known = len(old.panel.layout.equations)
    if old.checkpoint is None or known == len(model.panel.layout.equations):
        return old.checkpoint
    if old.job.kind != "filter" or unchanged < len(old.panel):
        return None
    from tvpdist.methods.newcomers import wider_checkpoint

    return wider_checkpoint(old.checkpoint, known, model, unchanged)


def _padded(rows: Any, shape: tuple[int, ...]) -> Floats:
    """Rows of a path, with NaN for the series that have joined since."""
    rows = np.asarray(rows)
    if rows.shape[1:] == shape[1:]:
        return rows
    return np.pad(rows, ((0, 0), (0, shape[1] - rows.shape[1])), constant_values=np.nan)


def _as_set(job: Job, settings: Settings) -> Job:
    return job if settings.arithmetic is None else replace(job, arithmetic=settings.arithmetic)


class _Tail(ResultSink):
    """Keeps only the periods from `first` on."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]], first: int) -> None:
        super().__init__(shapes)
        self._first = first
        self._periods = first + shapes["llf_obs"][0]

    def write(self, periods: slice, values: Mapping[str, Floats]) -> None:
        start, stop, _ = periods.indices(self._periods)
        skipped = max(self._first - start, 0)
        if stop > self._first:
            kept = slice(start + skipped - self._first, stop - self._first)
            super().write(kept, {name: rows[skipped:] if skipped else rows for name, rows in values.items()})

    def accept(self, written: Any) -> None:
        for name, top, left, block in written.blocks:
            rows = block[max(self._first - top, 0) :]
            top = max(top - self._first, 0)
            self.paths[name][top : top + len(rows), left : left + block.shape[1]] = rows


def _shapes(panel: Panel, first: int, resources: Resources) -> dict[str, tuple[int, ...]]:
    """The shapes of results that are to stay in memory, if they fit there."""
    shapes = path_shapes(len(panel) - first, len(panel.layout.equations), int(panel.layout.offsets[-1]))
    needed = 8 * sum(map(prod, shapes.values()))
    remedy = "revise fewer periods" if first else "run the job with store=, which writes them to disk"
    require(needed, resources.memory, "keeping the results", remedy)
    return shapes


def _frozen(paths: Mapping[str, Any]) -> Mapping[str, Any]:
    for path in paths.values():
        if isinstance(path, np.ndarray):
            path.flags.writeable = False
    return paths
