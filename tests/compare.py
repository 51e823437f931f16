"""The tests' comparisons. All rest on `assert_close`."""

import numpy as np
import pandas as pd


def assert_close(found, expected, tolerance=1e-9, name=""):
    """Equal to `tolerance`, relative to the larger of each value and 1, with NaN in the same places.

    The shapes must be the same, unless `expected` is a plain number.
    """
    assert type(expected) in (int, float) or np.shape(found) == np.shape(expected), name
    np.testing.assert_allclose(np.asarray(found), np.asarray(expected), tolerance, tolerance, err_msg=name)


def assert_same_paths(found, expected, tolerance=1e-9):
    """For arrays by name, as a sink holds them."""
    for name, path in expected.items():
        assert_close(found[name], path, tolerance, name)


def assert_same_results(found, expected, tolerance=1e-9):
    for name in ("params", "bse", "fittedvalues", "forecasts_error", "llf_obs"):
        assert_close(getattr(found, name), getattr(expected, name), tolerance, name)


def assert_same_run(found, expected, labels=True):
    """The same results, residuals and last state."""
    assert_same_results(found, expected)
    for name in ("params", "bse", "fittedvalues", "resid", "forecasts_error", "standardized_forecasts_error"):
        ours, theirs = getattr(found, name), getattr(expected, name)
        assert_close(ours, theirs, name=name)
        if labels:
            pd.testing.assert_frame_equal(ours, theirs, rtol=1e-9, atol=1e-9, check_freq=False)
    assert_close(found.state.params, expected.state.params)
    assert_close(found.state.cov_params(), expected.state.cov_params())


def assert_windows(results, case, window, periods=None):
    """Each window's estimates and standard errors are those of dense GLS on its periods."""
    for t in range(len(case.y)) if periods is None else periods:
        fit = case.gls(t, range(max(0, t - window + 1), t + 1))
        assert_close(results.params.iloc[t], fit.params, 1e-8)
        assert_close(results.bse.iloc[t], fit.bse, 1e-8)
