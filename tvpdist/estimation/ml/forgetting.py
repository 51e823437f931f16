"""Each regression's error variance under forgetting.

The filter's gains do not depend on it, so its maximum likelihood estimate is the mean square of the
one-step errors, each divided by its standard deviation in units of σ. A prior would spoil that, and is
not used.
"""

import numpy as np

from tvpdist.estimation.partitions import EstimationTask, Fits, Runtime, fit_partitions
from tvpdist.estimation.recursive import recursive_errors
from tvpdist.estimation.standard import EXACT_FIT, EXACT_VARIANCE


def fit_forgetting(task: EstimationTask, forgetting: float, with_errors: bool, runtime: Runtime) -> Fits:
    seconds = 5e-8 * len(task.panel) * float(np.sum((task.panel.layout.widths + 3.0) ** 2))
    fits = Fits.empty(task.panel, with_errors)
    runtime.forewarn(seconds)
    return fit_partitions(
        "forgetting", _fit_partition, task, (forgetting, with_errors), fits, seconds, runtime
    )


def _fit_partition(task: EstimationTask, settings: tuple[float, bool]) -> Fits:
    forgetting, with_errors = settings
    errors, deviations = recursive_errors(task.panel, forgetting, scale=task.scale)
    residuals = errors / deviations
    y, _ = task.panel.read()
    fits = Fits.empty(task.panel, with_errors)
    found = fits.equations
    freedom = np.isfinite(residuals).sum(axis=0)
    variances = np.nansum(residuals**2, axis=0) / np.maximum(freedom, 1)
    peaks = np.nanmax(abs(y if task.scale is None else y / task.scale), axis=0, initial=0.0)
    exact = variances <= (EXACT_FIT * peaks) ** 2
    found["variance"] = np.where(exact, EXACT_VARIANCE * np.where(peaks > 0, peaks, 1.0) ** 2, variances)
    found["observed"] = np.isfinite(y).sum(axis=0)
    found["rank"] = found["observed"] - freedom
    found["llf"] = np.nan
    found["converged"] = True
    found["exact"] = exact
    found["zero"] = exact & (freedom > 0)
    if with_errors:
        fits.errors[:] = residuals / np.sqrt(np.where(exact, np.nan, variances))
    return fits
