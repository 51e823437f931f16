"""Draws of the coefficients, given what a finished run knows."""

from typing import TYPE_CHECKING

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.errors import InputError
from tvpdist.methods.draws.paths import draw_paths
from tvpdist.methods.draws.simulation import normal_draws
from tvpdist.progress import Progress
from tvpdist.run.finished import Run, revised
from tvpdist.run.options import Settings

if TYPE_CHECKING:
    from collections.abc import Iterator


def sample(run: Run, draws: int, rng: np.random.Generator, settings: Settings) -> Floats:
    """(T, K, draws) of the smoothed paths. A filter's run is smoothed first."""
    if run.job.kind == "rolling":
        raise InputError(
            "each window has a sample of its own, so windows have no joint draws; use model.smooth"
        )
    try:
        run = run if run.job.kind == "smooth" else revised(run, len(run.panel), settings)
        kept = np.arange(run.job.first, len(run.panel))
        means = run.read("params")
        with settings.resources.executor.checked(run.panel):
            return draw_paths(
                run.model, run.job, kept, means, draws, rng, settings.resources, settings.progress
            )
    finally:
        settings.progress.close()


def draws_at(run: Run, positions: Ints, draws: int, rng: np.random.Generator) -> "Iterator[Floats]":
    """(draws, K) for each of these periods, given the data that the run's estimates there rest on."""
    distinct, places = np.unique(positions, return_inverse=True)
    means = np.concatenate([run.read("params", slice(at, at + 1)) for at in distinct])
    if run.job.kind == "smooth":
        kept = run.job.first + distinct
        drawn = draw_paths(run.model, run.job, kept, means, draws, rng, run.resources, Progress(False))
        yield from (drawn[place].T for place in places)
        return
    for at, place in zip(positions, places, strict=True):
        yield means[place] + normal_draws(run.posterior(int(at), run.resources).covariance(), draws, rng).T
