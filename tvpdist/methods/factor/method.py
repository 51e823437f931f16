"""The factor method; see `protocol.Method`. Its kernels are imported only for a factor covariance."""

from dataclasses import replace

from tvpdist.methods.dense.costs import least_seconds
from tvpdist.methods.dense.state_at import state_at
from tvpdist.methods.protocol import Job, Model, Plan, Posterior, Reusable
from tvpdist.noise import FactorCovariance
from tvpdist.parallel.executor import Resources
from tvpdist.store.sink import Checkpoint

ALGORITHMS: tuple[str, ...] = ("factor",)


def supports(model: Model, job: Job) -> bool:
    """Σ must be a nonsingular factor covariance, and nothing else may tie the equations together."""
    sigma, prior = model.noise.sigma, model.prior
    tied = model.noise.drift_full is not None or (prior is not None and prior.full is not None)
    if tied or model.noise.forgetting is not None or not isinstance(sigma, FactorCovariance):
        return False
    from tvpdist.methods.factor.near_exact import find_near_exact

    return find_near_exact(sigma) is not None


def plan(model: Model, job: Job, resources: Resources) -> Plan:
    from tvpdist.methods.factor import route

    return route.plan(model, job, resources)


def posterior_at(
    model: Model, job: Job, at: int, resources: Resources, checkpoint: Checkpoint | None
) -> Posterior:
    from tvpdist.methods.factor.posterior import FactorPosterior

    if least_seconds(model.panel) <= 1.0:
        return state_at(model, job, at)
    return FactorPosterior(model, job, at, replace(resources, executor=resources.executor.usable()))


def reusable(model: Model, job: Job, unchanged: int, checkpoint: Checkpoint | None) -> Reusable | None:
    from tvpdist.methods.factor.route import identity

    return Reusable(Checkpoint(identity(job) | {"done": unchanged}, {}), unchanged) if job.window else None
