"""The smoother's errors without shared gains: by a pass of the chosen method for each draw."""

from dataclasses import replace

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.methods.choice import choose, posterior_at
from tvpdist.methods.draws.simulation import Simulation, normal_draws, observed
from tvpdist.methods.forgetting import smoothing_weights
from tvpdist.methods.protocol import Job, Model
from tvpdist.panel.panel import Panel
from tvpdist.parallel.executor import Resources
from tvpdist.progress import Progress
from tvpdist.store.sink import ResultSink, path_shapes


def smoothing_errors(simulation: Simulation, kept: Ints, job: Job, resources: Resources, out: Floats) -> None:
    """Fill `out` (kept, K, draws) with the simulated paths less the smoothed means of their data."""
    model = simulation.model
    layout = model.panel.layout
    y, x = observed(model)
    samples = np.empty((simulation.draws, *y.shape))
    beta = np.zeros(out.shape[1:])
    for t, (step, errors) in enumerate(simulation):
        beta = model.state_equation.moved(beta) + step
        out[kept == t] = beta
        signal = np.add.reduceat(x[t][:, None] * beta, layout.offsets[:-1])
        samples[:, t] = (signal + errors).T
    samples[:, np.isnan(y)] = np.nan

    # The samples are free of the scale, and their paths begin about zero.
    noise = replace(model.noise, scale=None)
    prior = None if model.prior is None else replace(model.prior, mean=np.zeros_like(model.prior.mean))
    for draw, sample in enumerate(samples):
        panel = Panel.from_flat(layout, model.panel.time, sample, x)
        constraints = model.constraints
        if constraints is not None:  # each draw keeps R β at a value of its own
            constraints = replace(constraints, values=constraints.matrix @ beta[:, draw])
        simulated = Model(panel, noise, prior, constraints)
        out[:, :, draw] -= _smoothed_means(simulated, job, resources)[kept]


def _smoothed_means(model: Model, job: Job, resources: Resources) -> Floats:
    periods = len(model.panel)
    layout = model.panel.layout
    sink = ResultSink(path_shapes(periods, len(layout.equations), int(layout.offsets[-1])))
    method, plan = choose(model, job, resources)
    # The one-step errors are not wanted, so the method is told that it has them already.
    reused = method.reusable(model, job, periods, None)
    if reused is not None:
        sink.commit(reused.checkpoint)
    plan.run(sink, Progress(False))
    params: Floats = sink.paths["params"]
    return params


def errors_from_filter(
    simulation: Simulation, kept: Ints, job: Job, resources: Resources, out: Floats
) -> None:
    """With forgetting λ, the error at t is λ times that at t + 1, plus noise of covariance (1 - λ) P[t|t]."""
    model = simulation.model
    equation = model.state_equation
    rng = np.random.default_rng(simulation.seed)
    y, x = observed(model)
    first = int(kept[0])
    posterior = posterior_at(model, replace(job, kind="filter"), first, resources)

    # Going forward, each kept period gathers the noise from itself up to the next kept one.
    out[:] = 0.0
    for t in range(first, len(y)):
        if t > first:
            noise = replace(model.noise, sigma=model.noise.weighted_sigma(t), sigma_path=None, scale=None)
            posterior = posterior.updated(noise, y[t], x[t])
        place = int(np.searchsorted(kept, t, side="right")) - 1
        weight = smoothing_weights(equation, t - kept[place], last=t == len(y) - 1).root
        out[place] += weight * normal_draws(posterior.covariance(), simulation.draws, rng)

    # Going back, it adds its share of the next kept period's error.
    for place in range(len(kept) - 2, -1, -1):
        weight = smoothing_weights(equation, kept[place + 1] - kept[place], last=True).root
        out[place] += weight * out[place + 1]
