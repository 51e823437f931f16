"""The "bayes" estimator: regressions that learn their drift, start and volatility from one another.

`steps.py` alternates between the three. Each step sees a regression only through its own Kalman filter, so
the work is linear in the number of equations.
"""
