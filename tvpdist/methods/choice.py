"""Choosing the method for a job, or for a question about one period."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.linalg.roots import block_roots, upper_roots
from tvpdist.methods.constrained import method as constrained
from tvpdist.methods.dense import method as dense
from tvpdist.methods.dense.costs import least_seconds
from tvpdist.methods.dense.posterior import DensePosterior
from tvpdist.methods.factor import method as factor
from tvpdist.methods.features import no_route
from tvpdist.methods.forgetting import smoothed_variances
from tvpdist.methods.protocol import Job, Method, Model, Plan, Posterior
from tvpdist.methods.sums import Sums
from tvpdist.methods.window import method as window
from tvpdist.panel.layout import Layout
from tvpdist.parallel.executor import Resources
from tvpdist.progress import Progress
from tvpdist.store.sink import Bundle, Checkpoint

#: The more specialised first.
METHODS: tuple[Method, ...] = (constrained, factor, window, dense)
#: Rounding errors in a standard deviation may grow by the inverse of this, and stay below 1e-8.
_LEAST_FADING = 1e-8


def choose(model: Model, job: Job, resources: Resources, begun: str | None = None) -> tuple[Method, Plan]:
    """The quickest plan that fits. If none does, raises the refusal of the method that suits best.

    A run that has `begun` with some algorithm stays with it, unless another would be much quicker.
    """
    if job.kind == "rolling":
        window.check_window(model, job)
    _check_exact_prior(model)
    plans = _plans(model, job, resources)
    method, quickest = min(plans, key=lambda candidate: candidate[1].seconds)
    for earlier, plan in plans:
        if begun in earlier.ALGORITHMS and plan.seconds <= 2 * quickest.seconds + 1:
            return earlier, plan
    return method, quickest


def _plans(model: Model, job: Job, resources: Resources) -> list[tuple[Method, Plan]]:
    """Those worth comparing: at least one, or else the first refusal is raised."""
    named = job.method != "auto"
    # A method that the user names is one of the window's.
    candidates = (constrained, window, factor) if named else METHODS
    if not named and model.noise.specific_weights is not None and factor in able_methods(model, job):
        candidates = (factor,)  # the others would need a G × G matrix for each period
    plans = []
    refusals = []
    for method in able_methods(model, job, candidates):
        try:
            plan = method.plan(model, job, resources)
        except InputError as refusal:
            refusals.append(refusal)
            continue
        plans.append((method, plan))
        # Ask no rival that cannot win, since it may need a G × G matrix just to be planned.
        if named or plan.seconds < least_seconds(model.panel):
            break
    if not plans:
        raise refusals[0]
    return plans


def able_methods(model: Model, job: Job, methods: Sequence[Method] = METHODS) -> list[Method]:
    """Those that suit the job and handle every feature of the model. Raises InputError if none does."""
    features = model.features
    suited = [method for method in methods if method.supports(model, job)]
    able = [method for method in suited if method.ROUTE.takes(features)]
    if not able:
        raise no_route(features, [method.ROUTE for method in suited])
    return able


def _check_exact_prior(model: Model) -> None:
    """Forgetting would inflate the rounding error of a variance of zero until the coefficient came loose."""
    prior = model.prior
    forgetting = model.state_equation.forgetting
    if prior is None or forgetting ** (len(model.panel) / 2) > _LEAST_FADING:
        return
    layout = model.panel.layout
    if prior.full is None:
        places = np.arange(len(prior.mean)) - np.repeat(layout.offsets[:-1], layout.widths)
        pivots = block_roots(prior.blocks, layout.offsets)[np.arange(len(places)), places]
    else:
        pivots = upper_roots(prior.full[None])[0].diagonal()
    if prior.diffuse is not None:
        pivots = pivots[~prior.diffuse]
    if not pivots.all():
        raise InputError(
            f"with forgetting {forgetting:g}, a prior variance of zero does not hold for "
            f"{len(model.panel):,} periods; subtract the known terms from y, or give the prior some variance"
        )


def own_checkpoint(method: Method, checkpoint: Checkpoint | None) -> Checkpoint | None:
    """The checkpoint if this method wrote it, and otherwise None."""
    if checkpoint is not None and checkpoint.algorithm in method.ALGORITHMS:
        return checkpoint
    return None


def posterior_at(
    model: Model, job: Job, at: int, resources: Resources, checkpoint: Checkpoint | None = None
) -> Posterior:
    """β in the period at position `at`, from the method that wrote `checkpoint` or else one that suits."""
    writers = [method for method in METHODS if own_checkpoint(method, checkpoint)]
    method = writers[0] if writers else able_methods(model, job)[0]
    method.ROUTE.require(model.features)
    return method.posterior_at(model, job, at, resources, own_checkpoint(method, checkpoint))


def sum_variances(model: Model, job: Job, sums: Sums, resources: Resources, progress: Progress) -> Floats:
    """(T, sums): the variances of weighted sums of the job's estimates, by the method that suits best."""
    if job.kind == "smooth" and not model.state_equation.reversible:
        filtered = sum_variances(model, replace(job, kind="filter", first=0), sums, resources, progress)
        return smoothed_variances(filtered, model.state_equation)
    return able_methods(model, job)[0].sum_variances(model, job, sums, resources, progress)


def restored(layout: Layout, bundles: Sequence[Bundle]) -> Posterior:
    """A posterior from its `bundles`. The first tells which method's it is."""
    if "dependent" in bundles[0]:
        from tvpdist.methods.constrained.posterior import ConstrainedPosterior

        return ConstrainedPosterior.from_bundles(layout, bundles)
    if "pieces" not in bundles[0]:
        return DensePosterior.from_bundles(layout, bundles)
    from tvpdist.methods.factor.posterior import FactorPosterior

    return FactorPosterior.from_bundles(layout, bundles)
