"""The smoother's errors without shared gains: by a pass of the chosen method for each draw."""

from dataclasses import replace

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.methods.choice import choose, posterior_at
from tvpdist.methods.draws.simulation import Simulation, normal_draws, observed
from tvpdist.methods.forgetting import smoothing_weights
from tvpdist.methods.protocol import Job
from tvpdist.panel.panel import Panel
from tvpdist.parallel.executor import Resources
from tvpdist.progress import Progress
from tvpdist.store.sink import ResultSink, path_shapes


def smoothing_errors(simulation: Simulation, kept: Ints, job: Job, resources: Resources, out: Floats) -> None:
    """Fill `out` (kept, K, draws)."""
    model = simulation.model
    (y, x), layout = observed(model), model.panel.layout
    samples, beta = np.empty((simulation.draws, *y.shape)), np.zeros(out.shape[1:])
    for t, (step, errors) in enumerate(simulation):
        beta = model.state_equation.moved(beta) + step
        out[kept == t] = beta
        samples[:, t] = (np.add.reduceat(x[t][:, None] * beta, layout.offsets[:-1]) + errors).T
    samples[:, np.isnan(y)] = np.nan
    noise = replace(model.noise, scale=None)
    prior = model.prior and replace(model.prior, mean=np.zeros_like(model.prior.mean))
    for draw, sample in enumerate(samples):
        simulated = replace(
            model, panel=Panel.from_flat(layout, model.panel.time, sample, x), noise=noise, prior=prior
        )
        if model.constraints is not None:  # each draw keeps R β at a value of its own
            values = model.constraints.matrix @ beta[:, draw]
            simulated = replace(simulated, constraints=replace(model.constraints, values=values))
        sink = ResultSink(path_shapes(len(y), y.shape[1], x.shape[1]))
        method, plan = choose(simulated, job, resources)
        if reused := method.reusable(simulated, job, len(y), None):  # the one-step errors are not wanted
            sink.commit(reused.checkpoint)
        plan.run(sink, Progress(False))
        out[:, :, draw] -= sink.paths["params"][kept]


def errors_from_filter(
    simulation: Simulation, kept: Ints, job: Job, resources: Resources, out: Floats
) -> None:
    """With forgetting λ, the error at t is λ times that at t + 1, plus noise of covariance (1 - λ) P[t|t]."""
    model, rng = simulation.model, np.random.default_rng(simulation.seed)
    (y, x), noise, first = observed(model), replace(model.noise, scale=None), int(kept[0])
    equation = model.state_equation
    posterior, out[:] = posterior_at(model, replace(job, kind="filter"), first, resources), 0.0
    for t in range(first, len(y)):
        if t > first:
            posterior = posterior.updated(
                replace(noise, sigma=noise.weighted_sigma(t), sigma_path=None), y[t], x[t]
            )
        place = int(np.searchsorted(kept, t, side="right")) - 1
        weight = smoothing_weights(equation, t - kept[place], last=t == len(y) - 1).root
        out[place] += weight * normal_draws(posterior.covariance(), simulation.draws, rng)
    for place in range(len(kept) - 2, -1, -1):
        weight = smoothing_weights(equation, kept[place + 1] - kept[place], last=True).root
        out[place] += weight * out[place + 1]
