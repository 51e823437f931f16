"""Forecasts of y from what is known of the coefficients, whichever method found that."""
