"""Back-tests: a model's forecasts, scored beside those of least squares and of other simple rules."""
