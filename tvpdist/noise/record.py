"""All that a noise holds, as one immutable record. A `Noise` is the public face of one."""

from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.noise.common import Common
from tvpdist.noise.constraints.elimination import Constraints
from tvpdist.noise.estimation import Estimation
from tvpdist.noise.factors import FactorCovariance, error_variances
from tvpdist.noise.forms import Blocks, read_blocks
from tvpdist.noise.labelling import labelled
from tvpdist.noise.learnt import Dynamics, LearntStart
from tvpdist.noise.matrices import numbers
from tvpdist.noise.names import Names
from tvpdist.noise.persistence import Persistence
from tvpdist.noise.scales import split_scale


@dataclass(frozen=True, eq=False)
class NoiseRecord:
    """The parts are in the form and order in which they were given, and their arrays are read-only.

    A field's default is what a noise means that says nothing of it. `documents.py` stores every field.
    """

    sigma: Floats | FactorCovariance
    drift: Blocks
    names: Names = field(default_factory=Names)
    #: The drift holds one variance for each equation, however many coefficients that has.
    drift_by_equation: bool = False
    #: The ratios of `Noise.relative`, if only a model's order can tell which variance each goes with.
    ratios: list[Floats] | None = None
    forgetting: float | None = None
    scale: Floats | None = None
    #: The labels of the scale's rows, until `on_periods` has put them in a model's order.
    scale_times: pd.Index | None = None
    estimation: Estimation | None = None
    #: Serves where the model has no prior.
    start: LearntStart | None = None
    dynamics: Dynamics = field(default_factory=Dynamics)
    #: The noise by which each regression is filtered on its own, if it is not this one.
    pilot: "NoiseRecord | None" = None
    #: The number of standard deviations beyond which a value loses weight.
    outliers: float | None = None
    #: Of the Student t that forecast errors follow; None if they are normal.
    degrees_of_freedom: float | None = None
    #: A `SeriesKind` for each equation, in the order of sigma; None if all are ordinary.
    series_kinds: Floats | None = None
    common_drift: Common | None = None
    persistence: Persistence | None = None
    #: Those of the model that the noise last served, in that model's order. Each model sets its own.
    constraints: Constraints | None = None

    def __post_init__(self) -> None:
        blocks = self.drift if isinstance(self.drift, list) else [self.drift]
        if self.forgetting is not None and any(np.any(block) for block in blocks):
            raise InputError("forgetting takes the place of drift; give Noise(sigma, 0.0, forgetting=...)")
        if self.forgetting is not None and self.common_drift is not None:
            raise InputError("forgetting takes the place of all drift; leave common_drift out")

    @property
    def tracked(self) -> bool:
        """Whether each regression's own filter must run ahead of a job."""
        return self.dynamics.moving or self.outliers is not None

    def with_scale(self, scale: Any) -> "NoiseRecord":
        """The same noise for other periods. `scale` has its columns in this noise's order."""
        return replace(self, scale=None if scale is None else read_scale(scale), scale_times=None)

    def with_ratios(self, variances: Floats, ratios: list[Floats]) -> "NoiseRecord":
        """The same noise with the drift variances[i] * ratios[i] in equation i."""
        scaled = [variance * ratio for variance, ratio in zip(variances, ratios, strict=True)]
        blocks = [np.diag(block) if block.ndim == 1 else block for block in scaled]
        by_equation = all(block.ndim == 0 for block in scaled)
        return replace(self, drift=read_blocks(blocks, "drift"), drift_by_equation=by_equation)

    def as_pilot(self) -> "NoiseRecord":
        """What the filter of each regression on its own needs of this noise."""
        variances = read_sigma(error_variances(self.sigma))
        return NoiseRecord(
            variances,
            self.drift,
            self.names,
            self.drift_by_equation,
            persistence=self.persistence,
            start=self.start,
        )


def read_record(sigma: Any, drift: Any, scale: Any = None) -> NoiseRecord:
    """From arrays, tables or dicts, whose names are taken off and kept."""
    scale, times = split_scale(scale)
    sigma, drift, scale, names = labelled(sigma, drift, scale)
    return NoiseRecord(
        read_sigma(sigma),
        read_blocks(drift, "drift"),
        names,
        scale=None if scale is None else read_scale(scale, dated=times is not None),
        scale_times=times,
    )


def read_sigma(sigma: Any) -> Floats | FactorCovariance:
    if isinstance(sigma, FactorCovariance):
        return sigma
    array = np.atleast_1d(numbers(sigma, "sigma"))
    if array.ndim > 2 or array.shape[0] != array.shape[-1] or not array.size:
        raise InputError(f"sigma must be a square (G, G) matrix or G variances; got shape {array.shape}")
    return array


def read_scale(scale: Any, dated: bool = False) -> Floats:
    """A scale with dates may be NaN at those that no model uses."""
    array = numbers(scale, "scale")
    if array.ndim not in (1, 2):
        raise InputError(f"scale must have shape (T, G) or (T,); got shape {array.shape}")
    usable = ((array > 0) & (array < np.inf)) | (dated & np.isnan(array))
    if not usable.all():
        place = np.argwhere(~usable)[0].tolist()
        raise InputError(f"scale must be positive and finite; got {array[tuple(place)]:g} at {place}")
    return array


def read_forgetting(value: Any, name: str = "forgetting") -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= 1:
        raise InputError(f"{name} must be a number above 0 and at most 1, such as 0.99; got {value!r}")
    return float(value)
