"""Back-tests: a model's one-step forecasts, scored beside those of least squares."""
