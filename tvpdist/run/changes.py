"""What later data make of a run's inputs: more periods, restated ones, and further series."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.errors import InputError
from tvpdist.methods.protocol import Job
from tvpdist.noise import extended
from tvpdist.noise.newcomers import Newcomers
from tvpdist.noise.scales import placed_scale
from tvpdist.panel.panel import Panel
from tvpdist.readers.new_overlap import in_sample, rows_of
from tvpdist.run.specification import Specification

if TYPE_CHECKING:
    from tvpdist.run.finished import Run


class Change(NamedTuple):
    #: Of the whole sample.
    given: Specification
    #: Its last periods, which are new or restated.
    later: Panel

    @property
    def unchanged(self) -> int:
        return len(self.given.panel) - len(self.later)


def change_of(run: "Run", later: Panel, scale: Any) -> Change:
    """`later` is as `following` reads it, and `scale` is the user's for its new periods."""
    sample = run.panel
    layout = later.layout
    restated = int(in_sample(later.time, sample.time).sum())
    unchanged = len(sample) - int(later.time[:restated].isin(sample.time).sum())
    joined = _joined(sample, later, unchanged)
    noise = run.noise
    prior = run.given.prior
    known = len(sample.layout.equations)
    if joined is not None and len(joined) > known:
        periods = drifted(run.job, joined[known:])
        estimates = [_estimates_before(run, unchanged)] * len(periods)
        noise, prior = Newcomers(sample.layout, layout, periods, estimates).admitted(noise, prior)
    if noise.scale is not None and unchanged + restated > len(sample):
        raise InputError(
            "the run's noise has a scale, which lacks the period that would be put in; fit again"
        )
    if restated < len(later):
        added = replace(
            rows_of(later, np.arange(restated, len(later)), later.time[restated:]), rows=later.rows
        )
        noise = extended(noise, placed_scale(scale, added), len(added), layout)
    panel = replace(sample.head(unchanged).widened(layout).extended(later), joined=joined)
    return Change(Specification(panel, noise, prior), later)


def drifted(job: Job, joined: Ints) -> Ints:
    """The periods of drift between a newcomer's start and its joining. Every window begins with the start."""
    return np.zeros_like(joined) if job.kind == "rolling" else joined


def first_observed(panel: Panel, equations: Ints) -> Ints:
    """The first period in which each of these equations has a value; or the number of periods."""
    observed = ~np.isnan(panel.read(equations=equations)[0])
    return np.where(observed.any(axis=0), observed.argmax(axis=0), len(panel))


def _joined(sample: Panel, later: Panel, unchanged: int) -> Ints | None:
    """A series joins with its first value, which a restatement may bring forward."""
    known = len(sample.layout.equations)
    count = len(later.layout.equations)
    if sample.joined is None and count == known:
        return None
    joined = np.full(count, unchanged + len(later))
    joined[:known] = 0 if sample.joined is None else sample.joined
    if len(waiting := np.flatnonzero(joined > unchanged)):
        joined[waiting] = np.minimum(joined[waiting], unchanged + first_observed(later, waiting))
    return joined


def _estimates_before(run: "Run", period: int) -> tuple[Floats, Floats] | None:
    if not period:
        return None
    if not run.job.se:
        return run.posterior(period - 1, run.resources).estimates()
    row = slice(period - 1, period)
    return run.read("params", row)[0], run.read("bse", row)[0]
