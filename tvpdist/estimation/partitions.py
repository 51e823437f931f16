"""Estimating a panel's regressions a partition at a time, on workers, and keeping each that is finished."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.estimation.standard import partitions
from tvpdist.estimation.terms import Terms
from tvpdist.noise import Prior
from tvpdist.panel.panel import Panel
from tvpdist.parallel.executor import Executor
from tvpdist.progress import Progress
from tvpdist.store.estimates import Estimates

_SECONDS_PER_PARTITION = 3.0
# A partition is read, regrouped and standardised: eight copies at most.
_BYTES_PER_VALUE = 64

#: What is found of one regression. The names here and in `Fits` are keys of the store.
FIT = np.dtype(
    [
        ("variance", "f8"),  # of the errors
        ("llf", "f8"),
        ("observed", "i8"),  # the number of values
        ("rank", "i8"),  # how many of them the unknown start uses up
        ("iterations", "i8"),
        ("converged", "?"),
        ("zero", "?"),  # whether the error variance was estimated as zero
        ("exact", "?"),  # whether the regressors fit y without error
        ("kind", "i8"),  # a `SeriesKind`
    ]
)


class Fits(NamedTuple):
    """The estimates for some regressions, each on its own, in the user's units."""

    equations: np.ndarray  # (G,) of FIT
    drift: Floats  # (K, kmax)
    errors: Floats  # (T, G) standardised one-step errors, or (0, G) if they are not wanted
    start: Floats  # (K, 1 + kmax): the mean and the covariance, or (K, 0) if none is learnt
    sites: Floats  # (K, 2 + kmax) or (K, 0): see `bayes.start.with_common_parts`
    terms: Floats  # (K, 8): the parts of `Terms`, or (K, 0) if none is learnt
    persistence: Floats  # (K,): 1 where a coefficient does not revert

    @classmethod
    def empty(cls, panel: Panel, with_errors: bool, with_start: bool = False) -> "Fits":
        widths = panel.layout.widths
        count = len(widths)
        size = widths.sum()
        widest = widths.max()
        return cls(
            equations=np.zeros(count, FIT),
            drift=np.zeros((size, widest)),
            errors=np.full((len(panel) if with_errors else 0, count), np.nan),
            start=np.zeros((size, 1 + widest if with_start else 0)),
            sites=np.zeros((size, 2 + widest if with_start else 0)),
            terms=np.zeros((size, len(Terms._fields) if with_start else 0)),
            persistence=np.ones(size),
        )


@dataclass(frozen=True)
class EstimationTask:
    """What to estimate, for some equations."""

    panel: Panel
    drift: str  # "diagonal", "scalar" or "full"
    drifting: Flags  # (K,)
    prior: Prior | None
    scale: Floats | None  # (T, G): known multipliers of the errors' deviations

    def select(self, equations: slice | Ints) -> Self:
        columns = self.panel.layout.columns_of(equations)
        prior = self.prior
        if prior is not None:
            prior = replace(prior, full=None).select(columns, prior.blocks.shape[1])
        return replace(
            self,
            panel=self.panel.select(equations),
            drifting=self.drifting[columns],
            prior=prior,
            scale=None if self.scale is None else self.scale[:, equations],
        )


class Runtime(NamedTuple):
    """Where an estimation runs, and where it reports."""

    executor: Executor
    memory: int | None
    progress: Progress
    kept: Estimates

    def forewarn(self, parallel: float, serial: float = 0.0) -> None:
        """Say how long the estimation will take, from the seconds of its partitions and of all the rest."""
        self.progress.forewarn("Estimating the noise", serial + parallel / max(self.executor.threads(), 1))


def fit_partitions(
    name: str,
    function: Callable[[Any, Any], Fits],
    task: EstimationTask,
    settings: Any,
    fits: Fits,
    seconds: float,
    runtime: Runtime,
) -> Fits:
    """Fill `fits` with function(partition, settings), which takes about `seconds` for the whole panel.

    No estimate depends on its partition, so what was kept under this `name` serves whatever its cuts were.
    """
    layout = task.panel.layout
    executor = runtime.executor
    count = len(layout.equations)
    unfinished = np.ones(len(layout.equations), bool)

    def enter(equations: slice, part: Fits) -> None:
        columns = layout.columns_of(equations)
        unfinished[equations] = False
        fits.equations[equations] = part.equations
        fits.errors[:, equations] = part.errors
        fits.drift[columns, : part.drift.shape[1]] = part.drift
        fits.start[columns, : part.start.shape[1]] = part.start
        fits.sites[columns, : part.sites.shape[1]] = part.sites
        fits.terms[columns, : part.terms.shape[1]] = part.terms
        fits.persistence[columns] = part.persistence

    for label in runtime.kept.names():
        owner, *ends = label.split("-")
        bundle = runtime.kept.load(label) if owner == name else None
        if bundle is not None:
            enter(slice(int(ends[0]), int(ends[1])), _from_bundle(bundle))

    cuts = partitions(task.panel, _fewest_partitions(task.panel, seconds, runtime))
    ranges = [equations for cut in cuts for equations in _flagged_ranges(unfinished, cut)]
    tasks = ((equations, task.select(equations)) for equations in ranges)
    runtime.progress.stage("Estimating the noise", count, count - int(unfinished.sum()))
    for finished in executor.completed(function, tasks, settings):
        if finished is None:
            runtime.progress.advance(0)
            continue
        equations, part = finished
        enter(equations, part)
        if len(cuts) > 1:
            runtime.kept.save(f"{name}-{equations.start}-{equations.stop}", _to_bundle(part))
        runtime.progress.advance(len(part.equations))
    return fits


def _fewest_partitions(panel: Panel, seconds: float, runtime: Runtime) -> int:
    """Enough to keep the workers busy, to fit the memory, and to lose little work at a stop."""
    executor = runtime.executor
    count = 4 * max(executor.threads(), 1) if executor.remote else 1
    if runtime.memory is not None:
        values = len(panel) * (int(panel.layout.offsets[-1]) + len(panel.layout.equations))
        count = max(count, _BYTES_PER_VALUE * values // runtime.memory + 1)
    return max(count, int(seconds / _SECONDS_PER_PARTITION))


def _flagged_ranges(flags: Flags, within: slice) -> list[slice]:
    edges = within.start + np.flatnonzero(np.diff(flags[within], prepend=False, append=False))
    return [slice(first, last) for first, last in edges.reshape(-1, 2).tolist()]


def _to_bundle(fits: Fits) -> dict[str, np.ndarray]:
    columns = {field: np.ascontiguousarray(fits.equations[field]) for field in FIT.names or ()}
    return columns | {name: getattr(fits, name) for name in Fits._fields[1:]}


def _from_bundle(bundle: Any) -> Fits:
    equations = np.zeros(len(bundle["variance"]), FIT)
    for field in set(FIT.names or ()) & set(bundle):  # a store of format 2 has no "kind"
        equations[field] = bundle[field]
    # A store of format 2 has no terms, and its estimation shares nothing, so it needs none.
    terms = bundle.get("terms", bundle["drift"][:, :0])
    persistence = bundle.get("persistence", np.ones(len(terms)))
    return Fits(
        equations, bundle["drift"], bundle["errors"], bundle["start"], bundle["sites"], terms, persistence
    )
