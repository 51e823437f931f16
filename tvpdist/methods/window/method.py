"""The window method; see `protocol.Method`. Its kernels are imported only for a rolling job."""

import numpy as np

from tvpdist.errors import InputError
from tvpdist.methods.dense.every_state import sum_variances as sum_variances
from tvpdist.methods.dense.state_at import state_at
from tvpdist.methods.features import REFILTERED_WINDOW, require_windows
from tvpdist.methods.protocol import Job, Model, Plan, Posterior, Reusable
from tvpdist.methods.window.checkpoint import ALGORITHM, window_checkpoint
from tvpdist.parallel.executor import Resources
from tvpdist.store.sink import Checkpoint

ALGORITHMS: tuple[str, ...] = (ALGORITHM,)
ROUTE = REFILTERED_WINDOW


def supports(model: Model, job: Job) -> bool:
    return job.kind == "rolling"


def plan(model: Model, job: Job, resources: Resources) -> Plan:
    from tvpdist.methods.window import plan as planning

    return planning.plan(model, job, resources)


def posterior_at(
    model: Model, job: Job, at: int, resources: Resources, checkpoint: Checkpoint | None
) -> Posterior:
    return state_at(model, job, at)


def reusable(model: Model, job: Job, unchanged: int, checkpoint: Checkpoint | None) -> Reusable | None:
    """A window depends on its own periods alone, so earlier results hold whichever method made them."""
    return Reusable(window_checkpoint(unchanged), unchanged)


def check_window(model: Model, job: Job) -> None:
    """Refuse a window that has no meaning, or is too short to identify the coefficients."""
    window = job.window
    if window is None or window < 1:
        raise InputError(f"window must be a positive number of periods, got {window!r}")
    require_windows(model.features)
    layout = model.panel.layout
    widest = int(np.argmax(layout.widths))
    if model.prior is None and model.constraints is None and window < layout.widths[widest]:
        periods = "1 period" if window == 1 else f"{window} periods"
        raise InputError(
            f"a window of {periods} is too short for the {layout.widths[widest]} "
            f"coefficients of equation {layout.equations[widest]!r}; give a longer window, or a prior"
        )
