"""A noise that names fewer series than a model has: the others join as they would join a run."""

from dataclasses import replace

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.errors import InputError, warn
from tvpdist.methods.protocol import Job
from tvpdist.noise import record_of
from tvpdist.noise.newcomers import Newcomers
from tvpdist.panel.align import stand_ins
from tvpdist.panel.layout import listed
from tvpdist.readers.new_series import OPTION
from tvpdist.run.changes import drifted, first_observed
from tvpdist.run.finished import execute
from tvpdist.run.options import settings
from tvpdist.run.specification import Specification

#: The population is taken from a filter on at most so many series, which is then also less accurate.
_SAMPLE = 500
_ROUGH_TOLERANCE = 1e-2


def served(given: Specification, job: Job, add: bool) -> Specification:
    """The inputs with a noise for every series. One that was not estimated is widened only if asked to be."""
    panel = given.panel
    layout = panel.layout
    record = record_of(given.noise)
    names = record.names.parts.get("sigma")
    if names is None or panel.lags or (not add and (stand_ins(names) or stand_ins(layout.equations))):
        return given
    named = np.isin(list(map(str, layout.equations)), list(map(str, names)))
    known = np.flatnonzero(named)
    new = np.flatnonzero(~named)
    designs = {layout.regressors[i] for i in known}
    if not len(new) or not designs.issuperset(layout.regressors[i] for i in new):
        return given
    lacking = (
        f"the noise has no equation {listed(layout.equations[i] for i in new)}; it names {listed(names)}"
    )
    if not add and record.estimation is None:
        raise InputError(
            f"{lacking}. {OPTION} gives such series the values of the others. To go by position, leave the "
            "names out: Noise(noise.sigma, noise.drift)"
        )
    if not add:
        warn(
            f"{lacking}. Such series start from what is known of the others; {OPTION} says that this is meant"
        )

    joined = np.zeros(len(named), np.int64)
    if given.prior is None:
        joined[new] = first_observed(panel, new)
    ordered = layout.select(np.append(known, new))
    estimates = _estimates_before(given, known, joined[new], job.tolerance)
    newcomers = Newcomers(layout.select(known), ordered, drifted(job, joined[new]), estimates)
    noise, prior = newcomers.admitted(given.noise, None)
    if prior is not None:
        columns = ordered.columns_of(np.argsort(np.append(known, new)))
        prior = prior.select(columns, int(layout.widths.max()))
    return Specification(replace(panel, joined=joined if joined.any() else None), noise, given.prior or prior)


def _estimates_before(
    given: Specification, known: Ints, periods: Ints, tolerance: float
) -> list[tuple[Floats, Floats] | None]:
    """The filtered estimates and standard errors of the `known` series before each of these periods."""
    if not periods.any():
        return [None] * len(periods)
    chosen = np.unique(np.linspace(0, len(known) - 1, _SAMPLE).round().astype(np.int64))
    job = Job("filter", tolerance=tolerance if len(chosen) == len(known) else _ROUGH_TOLERANCE)
    run = execute(given.panel.select(known[chosen]), None, given.noise, job, settings({"progress": False}))
    layout = given.panel.layout.select(known)
    found: dict[int, tuple[Floats, Floats]] = {}
    for period in np.unique(periods[periods > 0]).tolist():
        params, bse = np.full((2, layout.offsets[-1]), np.nan)
        params[layout.columns_of(chosen)] = run.paths["params"][period - 1]
        bse[layout.columns_of(chosen)] = run.paths["bse"][period - 1]
        found[period] = params, bse
    return [found.get(period) for period in periods.tolist()]
