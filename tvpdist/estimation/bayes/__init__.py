"""The "bayes" estimator: regressions that learn their drift, start and volatility from one another.

Each step sees a regression only through its own Kalman filter, so the work is linear in the number of
equations. From the top down:

    noise.py         the whole estimator: these fits, and then what ties the equations together
    estimate.py      the population from a sample of the equations, and then the fits of all
    steps.py         the iteration over drift, persistence, start and volatility
    fit.py           the present estimates, and the filters that judge them
    centred.py       the regressions in standard units

The priors are in `drift.py`, `start.py`, `minnesota.py`, `error_variance.py` and `components.py`.
"""
