"""What an estimate adds to sigma and the drift: a start, and how the errors' covariance moves."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

from tvpdist.arrays import Floats
from tvpdist.errors import InputError
from tvpdist.noise.common import Common, read_common
from tvpdist.noise.forms import Blocks, read_blocks
from tvpdist.noise.matrices import check_finite, numbers


class LearntStart(NamedTuple):
    """The coefficients of the first period, before its data. All parts are laid out like the drift."""

    mean: Floats
    covariance: Blocks
    #: What the equations share, on top of `covariance`.
    common: Common | None = None

    def to_json(self) -> dict[str, Any]:
        own = {"mean": self.mean, "covariance": self.covariance}
        return own if self.common is None else own | {"common": self.common.to_document()}

    @classmethod
    def from_json(cls, record: Any) -> "LearntStart":
        if not isinstance(record, Mapping) or set(record) - {"common"} != {"mean", "covariance"}:
            raise InputError(f"'start' must have the keys 'mean' and 'covariance'; got {record!r:.60}")
        mean = numbers(record["mean"], "the start's mean")
        check_finite(mean, "the start's mean")
        common = read_common(record["common"], "the start's common part") if "common" in record else None
        return cls(mean, read_blocks(record["covariance"], "the start's covariance"), common)


class Dynamics(NamedTuple):
    """How variances and correlations follow past errors. A decay of 1 keeps them constant."""

    decay: float = 1.0
    #: A variance is a blend of the mean square with that decay and a slower one, which has these.
    slow_decay: float = 1.0
    slow_weight: float = 0.0
    correlation_decay: float = 1.0
    #: The share of the moving correlations in a blend with those of sigma.
    correlation_weight: float = 0.0

    @property
    def moving(self) -> bool:
        return self.decay < 1 or self.correlation_decay < 1

    def blends(self) -> list[str]:
        """For a summary: where a weighted mean is not used as it is."""
        lines = []
        if self.decay < 1 and self.slow_weight:
            slow = f"{self.slow_weight:.0%} of one with decay {self.slow_decay:g}"
            fast = f"{1 - self.slow_weight:.0%} of the mean square with decay {self.decay:g}"
            lines.append(f"A variance is {fast}, and {slow}")
        if self.correlation_decay < 1:
            constant = f"{1 - self.correlation_weight:.0%} of the constant one"
            lines.append(f"A correlation is {self.correlation_weight:.0%} of the moving one, and {constant}")
        return lines

    def to_json(self) -> dict[str, float]:
        return dict(zip(_KEYS, self, strict=True))

    @classmethod
    def from_json(cls, record: Any) -> "Dynamics":
        if not isinstance(record, Mapping) or set(record) != set(_KEYS):
            raise InputError(f"'dynamics' must have the keys {', '.join(_KEYS)}; got {record!r:.60}")
        for key, value in record.items():
            number = float(value) if isinstance(value, Real) else math.nan
            if key.endswith("weight") and not 0 <= number < 1:
                raise InputError(f"{key} must lie in [0, 1); got {value!r:.60}")
            if key.endswith("decay") and not 0 < number <= 1:
                raise InputError(f"{key} must lie in (0, 1]; got {value!r:.60}")
        return cls(*(float(record[key]) for key in _KEYS))


_KEYS = ("decay", "slow_decay", "slow_weight", "correlation_decay", "correlation_weight")
