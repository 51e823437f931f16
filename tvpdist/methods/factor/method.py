"""The factor method; see `protocol.Method`. Its kernels are imported only for a factor covariance."""

from dataclasses import replace
from functools import partial

from tvpdist.arrays import Floats
from tvpdist.methods.dense import every_state
from tvpdist.methods.dense.state_at import state_at
from tvpdist.methods.features import FACTOR, Feature
from tvpdist.methods.protocol import Job, Model, Plan, Posterior, Reusable
from tvpdist.methods.sums import Sums
from tvpdist.noise import FactorCovariance
from tvpdist.noise.factors import as_factors
from tvpdist.parallel.executor import Resources
from tvpdist.progress import Progress
from tvpdist.store.sink import PATHS, Checkpoint, MemoryArrayStore

ALGORITHMS: tuple[str, ...] = ("factor", "common start")
ROUTE = FACTOR
#: A dense state of so few coefficients is as small as a shared one, and exact.
_FEW = 128


def supports(model: Model, job: Job) -> bool:
    """Σ must be a nonsingular factor covariance. A diagonal one will do if coefficients have common parts."""
    common = model.features & {Feature.COMMON_DRIFT, Feature.COMMON_PRIOR}
    if not common and not isinstance(model.noise.sigma, FactorCovariance):
        return False
    if (sigma := as_factors(model.noise.sigma)) is None:
        return False
    from tvpdist.methods.factor.near_exact import find_near_exact

    return find_near_exact(sigma) is not None


def plan(model: Model, job: Job, resources: Resources) -> Plan:
    from tvpdist.methods.factor import common_start, route

    general = partial(route.plan, model, job, resources)
    return common_start.plan(model, job, resources, general) or general()


def posterior_at(
    model: Model, job: Job, at: int, resources: Resources, checkpoint: Checkpoint | None
) -> Posterior:
    from tvpdist.methods.factor.checkpoint import final_state
    from tvpdist.methods.factor.mixing import mixed
    from tvpdist.methods.factor.posterior import FactorPosterior

    layout = model.panel.layout
    resources = replace(resources, executor=resources.executor.usable())
    periods, final = final_state(checkpoint)
    if final is not None and at + 1 == periods == len(model.panel):
        return FactorPosterior.restored(layout, final, job.tolerance, resources.capacity().limit)
    if layout.offsets[-1] <= _FEW:
        return state_at(model, job, at)
    if job.kind == "smooth" and not model.state_equation.reversible:
        filtered = FactorPosterior.computed(model, replace(job, kind="filter"), at, resources)
        return mixed(model, filtered, at)
    return FactorPosterior.computed(model, job, at, resources)


def sum_variances(model: Model, job: Job, sums: Sums, resources: Resources, progress: Progress) -> Floats:
    from tvpdist.methods.factor import route
    from tvpdist.methods.factor.summing import SummingSink

    if model.panel.layout.offsets[-1] <= _FEW:
        return every_state.sum_variances(model, job, sums, resources, progress)
    job = replace(job, se=False)
    sink = SummingSink(len(model.panel), sums.count)
    if job.kind == "smooth":  # the one-step errors are not wanted
        sink.commit(reusable(model, job, len(model.panel), None).checkpoint)
    route.plan(model, job, resources, sums).run(sink, progress)
    return sink.variances()


def reusable(model: Model, job: Job, unchanged: int, checkpoint: Checkpoint | None) -> Reusable:
    """Results that depend on no later period hold, and so does the final state if its periods do."""
    from tvpdist.methods.factor.checkpoint import Position, final_state
    from tvpdist.methods.factor.schedule import FINAL, Cursor

    periods, final = final_state(checkpoint)
    position = Position(Cursor(unchanged, len(model.panel)))
    if checkpoint is not None and final is not None and periods <= unchanged:
        # Copied into memory, because the old run's store may be updated later.
        position.states[FINAL] = final.in_memory()
        position.rank = checkpoint.position["rank"]
    record, bundles = position.recorded(job, periods, MemoryArrayStore())
    paths = ("errors", "errors_se", "llf_obs") if job.kind == "smooth" else PATHS
    return Reusable(Checkpoint(record | {"finished": []}, bundles), unchanged, paths)
