"""`estimate_noise`: each regression's own variances first, and then what ties the equations together."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from tvpdist.estimation.bayes.noise import by_bayes
from tvpdist.estimation.ml.noise import by_maximum_likelihood
from tvpdist.estimation.partitions import EstimationTask, Runtime
from tvpdist.estimation.record import announce, record_for, recorded_decays
from tvpdist.estimation.settings import Choices, choices_for, drifting_columns
from tvpdist.memory import require
from tvpdist.noise import Noise, NoiseRecord, Prior, checked, noise_of
from tvpdist.noise.constraints.elimination import Constraints
from tvpdist.noise.forms import read_blocks
from tvpdist.panel.panel import Panel
from tvpdist.parallel.executor import Executor
from tvpdist.progress import Progress
from tvpdist.store.estimates import Estimates


def estimate_noise(
    panel: Panel,
    sigma: str = "auto",
    drift: str = "diagonal",
    constant: Iterable[Any] = (),
    factors: int | None = None,
    *,
    prior: Prior | None = None,
    scale: Any = None,
    executor: Executor | None = None,
    memory: int | None = None,
    progress: Progress | None = None,
    kept: Estimates | None = None,
    constraints: Constraints | None = None,
    **settings: Any,
) -> Noise:
    """The noise that the data suggest. A known `scale` of the errors is allowed for and kept.

    The other `settings` are `estimator`, `volatility`, `correlation_decay`, `forgetting`, `outliers` and
    `shared`.
    """
    layout = panel.layout
    progress = progress or Progress(False)
    drifting, held = drifting_columns(layout, constant)
    if kept:
        settings |= kept.as_begun
    settings = {"sigma": sigma, "drift": drift, "constant": held, "factors": factors, **settings}
    choices = choices_for(panel, settings)
    if scale is not None:
        scale = checked(Noise(np.ones(len(layout.equations)), 0.0, scale), layout, len(panel)).scale
    _check_memory(choices, panel, memory)

    task = EstimationTask(panel, drift, drifting, prior, scale)
    runtime = Runtime(executor or Executor(), memory, progress, kept or Estimates())
    estimator = by_bayes if choices.bayes else by_maximum_likelihood
    try:
        noise, fits, details = estimator(task, choices, factors, runtime)
    finally:
        progress.close()
    if choices.forgetting is not None:
        noise = _with_forgetting(noise, choices.forgetting)
        task = replace(task, drifting=np.zeros_like(drifting))
        details |= {"forgetting": choices.forgetting, "still": (), "shared_drift": ()}

    record = record_for(task, fits, choices.sigma, details.get("factors", 0))
    record = replace(
        record, automatic=sigma == "auto", constant=held, **details, **recorded_decays(noise.dynamics)
    )
    announce(record, fits, panel, progress)
    noise = replace(noise, estimation=record, degrees_of_freedom=record.degrees_of_freedom)
    noise = noise.with_scale(scale)
    if constraints is not None:
        from tvpdist.estimation.constrained import under_constraints

        noise = under_constraints(noise, constraints, panel, prior, drifting)
    return noise_of(noise)


def _with_forgetting(noise: NoiseRecord, forgetting: float) -> NoiseRecord:
    """Forgetting in place of the noise's drift, which serves on in the filters that follow the volatility."""
    pilot = (noise.pilot or noise.as_pilot()) if noise.tracked else None
    zeros = [0 * block for block in noise.drift] if isinstance(noise.drift, list) else 0 * noise.drift
    noise = replace(noise, drift=read_blocks(zeros, "drift"), common_drift=None)
    return replace(noise, forgetting=forgetting, pilot=pilot)


def _check_memory(choices: Choices, panel: Panel, memory: int | None) -> None:
    """Refuse at once if what ties the equations together will not fit. Partitions are cut so as to fit."""
    kind = choices.sigma
    periods = len(panel)
    count = len(panel.layout.equations)
    size = int(panel.layout.offsets[-1])
    values = 0 if kind == "diagonal" else 3 * periods * count  # the one-step errors, and copies of them
    remedy = "use sigma='diagonal'"
    if kind in ("shrinkage", "full"):
        values += 10 * count**2
        remedy = "use sigma='factor'"
    if choices.correlation_decay != 1:
        values += 4 * periods * count**2
        remedy = "use correlation_decay='constant'"
    if kind == "full":
        values += periods * count * (count + 3 * size) + 8 * size**2 + 70 * count**2
    require(8 * values, memory, f"estimating sigma={kind!r} for {count:,} equations", remedy)
