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

FIT = np.dtype(
    [("variance", "f8"), ("llf", "f8"), ("observed", "i8"), ("rank", "i8"), ("iterations", "i8")]
    + [("converged", "?"), ("zero", "?"), ("exact", "?"), ("kind", "i8")]
)


class Fits(NamedTuple):
    """In the user's units."""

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
        return cls(
            np.zeros(len(widths), FIT),
            np.zeros((widths.sum(), widths.max())),
            np.full((len(panel) * with_errors, len(widths)), np.nan),
            np.zeros((widths.sum(), (1 + widths.max()) * with_start)),
            np.zeros((widths.sum(), (2 + widths.max()) * with_start)),
            np.zeros((widths.sum(), len(Terms._fields) * with_start)),
            np.ones(widths.sum()),
        )


@dataclass(frozen=True)
class EstimationTask:
    """What to estimate, for some equations."""

    panel: Panel
    drift: str
    drifting: Flags  # (K,)
    prior: Prior | None
    scale: Floats | None

    def select(self, equations: slice | Ints) -> Self:
        columns, prior = self.panel.layout.columns_of(equations), self.prior
        return replace(
            self,
            panel=self.panel.select(equations),
            drifting=self.drifting[columns],
            prior=prior and replace(prior, full=None).select(columns, prior.blocks.shape[1]),
            scale=None if self.scale is None else self.scale[:, equations],
        )


class Workplace(NamedTuple):
    """Where an estimation runs, and where it reports."""

    executor: Executor
    memory: int | None
    progress: Progress
    kept: Estimates

    def forewarn(self, shared_out: float, serial: float = 0.0) -> None:
        """Say how long the estimation will take, from the seconds of its partitions and of all the rest."""
        self.progress.forewarn("Estimating the noise", serial + shared_out / max(self.executor.threads(), 1))


def fit_partitions(
    name: str,
    function: Callable[[Any, Any], Fits],
    task: EstimationTask,
    shared: Any,
    fits: Fits,
    seconds: float,
    place: Workplace,
) -> Fits:
    """Fill `fits` with function(partition, shared), which takes about `seconds` for the whole panel.

    No estimate depends on its partition, so what was kept under this `name` serves whatever its cuts were.
    """
    layout, executor = task.panel.layout, place.executor
    count, left = len(layout.equations), np.ones(len(layout.equations), bool)

    def enter(equations: slice, part: Fits) -> None:
        columns, left[equations] = layout.columns_of(equations), False
        fits.equations[equations], fits.errors[:, equations] = part.equations, part.errors
        fits.drift[columns, : part.drift.shape[1]] = part.drift
        fits.start[columns, : part.start.shape[1]] = part.start
        fits.sites[columns, : part.sites.shape[1]] = part.sites
        fits.terms[columns, : part.terms.shape[1]] = part.terms
        fits.persistence[columns] = part.persistence

    for label in place.kept.names():
        owner, *ends = label.split("-")
        if owner == name and (bundle := place.kept.load(label)) is not None:
            enter(slice(*map(int, ends)), _from_bundle(bundle))
    parts = 4 * max(executor.threads(), 1) if executor.remote else 1
    if place.memory is not None:
        parts = max(parts, _BYTES_PER_VALUE * len(task.panel) * (len(fits.drift) + count) // place.memory + 1)
    cuts = partitions(task.panel, max(parts, int(seconds / _SECONDS_PER_PARTITION)))
    spans = [span for cut in cuts for span in _stretches(left, cut)]

    place.progress.stage("Estimating the noise", count, count - int(left.sum()))
    for finished in executor.completed(function, ((span, task.select(span)) for span in spans), shared):
        if finished is None:
            place.progress.advance(0)
        else:
            equations, part = finished
            enter(equations, part)
            if len(cuts) > 1:
                place.kept.save(f"{name}-{equations.start}-{equations.stop}", _to_bundle(part))
            place.progress.advance(len(part.equations))
    return fits


def _stretches(flags: Flags, within: slice) -> list[slice]:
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
