"""The one door to the numerical work: choose a route for a job, run it, or ask about a single period."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tvpdist.algorithms import dense, separate, single
from tvpdist.algorithms.course import Bookmark
from tvpdist.algorithms.job import Job, Model, Notes, Plan, Resources
from tvpdist.algorithms.posterior import DensePosterior, Marginals, Posterior
from tvpdist.arrays import Floats
from tvpdist.engines.base import Saved
from tvpdist.errors import InputError
from tvpdist.noise import FactorCovariance
from tvpdist.progress import Progress
from tvpdist.storage.journal import Checkpoint, Held, Journal

_Planner = Callable[[Model, Job, Resources], Plan | None]
_NUMBERS_COPIED_AT_ONCE = 1_000_000


def plan_job(model: Model, job: Job, resources: Resources) -> Plan:
    """The quickest route that fits. If none does, the refusal of the one that suits the model best."""
    plans, refusals = [], []
    for planner in _planners(model, job, resources):
        try:
            plan = planner(model, job, resources)
        except InputError as refusal:
            refusals.append(refusal)
            continue
        if plan is not None:
            plans.append(plan)
            # Only the factor route has a rival, which may need a G × G matrix just to be planned.
            by_factors = isinstance(model.noise.sigma, FactorCovariance) and job.method == "auto"
            if not by_factors or plan.seconds < dense.least_seconds(model):
                break
    if not plans:
        raise refusals[0]
    return min(plans, key=lambda plan: plan.seconds)


def _planners(model: Model, job: Job, resources: Resources) -> list[_Planner]:
    """Each route is imported, and so compiled, only if it is a candidate."""
    planners: list[_Planner] = []
    if isinstance(model.noise.sigma, FactorCovariance):
        from tvpdist.algorithms import factor

        planners.append(factor.plan)
    if job.kind == "rolling":
        from tvpdist.algorithms import window

        window.check_window(model, job)
        return [*planners, window.plan] if job.method == "auto" else [window.plan, *planners]
    return [*planners, separate.plan, dense.plan]


def run_job(plan: Plan, journal: Journal, progress: Progress) -> Notes:
    """Go on from the journal's last checkpoint, also if the panel has grown since."""
    return plan.run(journal, progress)


def rerun(
    model: Model,
    job: Job,
    resources: Resources,
    journal: Journal,
    progress: Progress,
    old_paths: Mapping[str, Any],
    old_checkpoint: Checkpoint | None,
    unchanged: int,
) -> Notes:
    """Fill a fresh journal, reusing an earlier run whose first `unchanged` periods had the same data."""
    plan, names, reused = plan_job(model, job, resources), list(old_paths), 0
    if job.kind == "rolling":
        reused = unchanged
        journal.commit(Checkpoint({"algorithm": "window", "done": unchanged}, {}))
    elif (old := Bookmark.read(old_checkpoint)) is not None:
        kept = {at: _in_memory(saved) for at, saved in old.forward.items() if at <= unchanged}
        reused = max(kept, default=0) if job.kind == "filter" else unchanged
        if job.kind == "smooth":
            names = ["errors", "errors_se", "llf_obs"]
        journal.commit(Bookmark(old.separate, reused, kept).checkpoint(len(model.panel)))
    step = max(1, _NUMBERS_COPIED_AT_ONCE // int(model.panel.layout.offsets[-1]))
    for start in range(job.first, reused, step):
        rows = slice(start, min(start + step, reused))
        journal.write(rows, {name: np.asarray(old_paths[name][rows]) for name in names})
    return run_job(plan, journal, progress)


def _in_memory(saved: Saved) -> Saved:
    """The new run must not depend on a store that may move on."""
    return Saved(saved.rows, [Held(receipt.load()) for receipt in saved.receipts])


def final_posterior(model: Model, job: Job, checkpoint: Checkpoint | None) -> Posterior:
    """After the last period: from the checkpoint if that holds the state, and otherwise computed again."""
    bookmark, periods = Bookmark.read(checkpoint), len(model.panel)
    if job.kind != "rolling" and bookmark is not None and periods in bookmark.forward:
        return single.restored(model, bookmark.separate, bookmark.forward[periods])
    return posterior_at(model, job if job.kind == "rolling" else Job("filter"), periods - 1, Resources())


def posterior_at(model: Model, job: Job, at: int, resources: Resources) -> Posterior:
    """What the job knows of β in the period at position `at`."""
    at %= len(model.panel)
    if isinstance(model.noise.sigma, FactorCovariance) and dense.least_seconds(model) > 1.0:
        from tvpdist.algorithms import factor

        job = replace(job, se=True, first=0)
        if factor.plan(model, job, resources) is not None:
            return _ByFactors(
                factor.posterior(model, job, at, resources), lambda: single.state_at(model, job, at)
            )
    return single.state_at(model, job, at)


def afresh(model: Model, at: int, resources: Resources) -> Posterior:
    """β in the period at position `at` given all periods, in one factorisation."""
    return single.afresh(model, at % len(model.panel), resources)


@dataclass(frozen=True)
class _ByFactors:
    """Answers from the factor route, which has no whole state: that is computed only if asked for."""

    marginals: Marginals
    dense: Callable[[], DensePosterior]

    def estimates(self) -> tuple[Floats, Floats]:
        return self.marginals.estimates()

    def covariance(self, equation: int | None = None) -> Floats:
        return self.marginals.covariance(equation)

    def project(self, x: Floats) -> tuple[Floats, Floats]:
        return self.marginals.project(x)
