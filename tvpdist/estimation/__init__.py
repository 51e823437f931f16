"""Finding the noise from the data, and testing whether coefficients drift at all."""

from tvpdist.estimation.estimate import estimate_noise
from tvpdist.estimation.stability import drift_test

__all__ = ["drift_test", "estimate_noise"]
