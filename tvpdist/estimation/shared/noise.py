"""The second stage as the "bayes" estimator calls it: from the own filters' noise to the panel's."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.estimation.bayes.start import FEWEST_EQUATIONS
from tvpdist.estimation.partitions import EstimationTask, Fits
from tvpdist.estimation.shared.estimate import ErrorPattern, Shared, SharingStage
from tvpdist.estimation.standard import LEAST_FREEDOM, square_blocks
from tvpdist.estimation.tracking import Tracker
from tvpdist.noise import NoiseRecord, noise_of
from tvpdist.noise.common import CommonRoot
from tvpdist.noise.forms import read_blocks
from tvpdist.noise.learnt import LearntStart
from tvpdist.noise.outliers import SeriesKind
from tvpdist.noise.record import read_sigma


def can_share(fits: Fits) -> bool:
    """Whether enough equations have errors to tell what they share."""
    informative = _usable(fits) & (fits.equations["observed"] > LEAST_FREEDOM)
    return int(informative.sum()) >= FEWEST_EQUATIONS


def with_sharing(
    pilot: NoiseRecord, task: EstimationTask, fits: Fits, pattern: Callable[[], ErrorPattern]
) -> tuple[NoiseRecord, dict[str, Any]]:
    """The noise, and what to record of it. `pattern` overwrites the errors of `fits`."""

    def scale_of(equations: Ints) -> Floats:
        sample = task.select(equations)
        scale = sample.scale
        tracker = Tracker.first(noise_of(pilot), sample.panel.layout)
        if tracker is not None:
            _, covariances = tracker.through(sample.panel, scale)
            scale = covariances.scale
        return np.ones((len(sample.panel), len(equations))) if scale is None else scale

    stage = SharingStage(task, fits, _usable(fits))
    sharing = stage.run(pattern(), scale_of)
    layout = task.panel.layout
    start = LearntStart(
        fits.start[:, 0],
        read_blocks(square_blocks(sharing.start.blocks, layout), "the start"),
        _common_root(sharing.start),
    )
    noise = replace(
        pilot,
        sigma=read_sigma(sharing.sigma),
        drift=read_blocks(square_blocks(sharing.drift.blocks, layout), "drift"),
        common_drift=_common_root(sharing.drift),
        start=start,
        pilot=pilot.as_pilot(),
    )
    return noise, sharing.details


def _common_root(part: Shared) -> CommonRoot | None:
    return None if part.loadings is None else CommonRoot(part.loadings)


def _usable(fits: Fits) -> Flags:
    """A series that is fitted exactly, or has never moved, shares nothing."""
    still = fits.equations["exact"] | (fits.equations["kind"] == SeriesKind.CONSTANT)
    return ~still & (fits.equations["observed"] > 0)
