"""The dense method: any model, filtered or smoothed. See `protocol.Method`."""

from tvpdist.methods.dense import plan as by_periods
from tvpdist.methods.dense import separate
from tvpdist.methods.dense.checkpoint import ALGORITHM, DenseCheckpoint
from tvpdist.methods.dense.every_state import sum_variances as sum_variances
from tvpdist.methods.dense.state_at import restored, state_at
from tvpdist.methods.features import DENSE
from tvpdist.methods.protocol import Job, Model, Plan, Posterior, Reusable
from tvpdist.parallel.executor import Resources
from tvpdist.store.sink import Checkpoint

ALGORITHMS: tuple[str, ...] = (ALGORITHM, separate.ALGORITHM)
ROUTE = DENSE


def supports(model: Model, job: Job) -> bool:
    return job.kind != "rolling"


def plan(model: Model, job: Job, resources: Resources) -> Plan:
    return separate.plan(model, job, resources) or by_periods.plan(model, job, resources)


def posterior_at(
    model: Model, job: Job, at: int, resources: Resources, checkpoint: Checkpoint | None
) -> Posterior:
    found = DenseCheckpoint.read(checkpoint)
    position = at + 1
    is_filtered = job.kind == "filter" or position == len(model.panel)  # a smoother ends as the filter does
    if is_filtered and found is not None and position in found.forward:
        return restored(model, found.separate, found.forward[position])
    return state_at(model, job, at)


def reusable(model: Model, job: Job, unchanged: int, checkpoint: Checkpoint | None) -> Reusable | None:
    """A filter keeps all results up to its last valid state; a smoother, only the one-step errors."""
    old = DenseCheckpoint.read(checkpoint)
    if old is None:
        return None
    if job.arithmetic == "orthogonal" and old.covariance:
        return None
    # Copied into memory, because the old run's store may be updated later.
    kept = {at: saved.in_memory() for at, saved in old.forward.items() if at <= unchanged}
    periods = max(kept, default=0) if job.kind == "filter" else unchanged
    start = DenseCheckpoint(old.separate, periods, kept, covariance=old.covariance).written(len(model.panel))
    if job.kind == "filter":
        return Reusable(start, periods)
    return Reusable(start, periods, ("errors", "errors_se", "llf_obs"))
