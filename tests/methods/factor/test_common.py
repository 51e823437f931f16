"""Common steps and a common start on the shared columns, against the same model written out as K × K."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tvpdist
from tests.compare import assert_close, assert_same_paths, assert_same_results
from tests.methods.factor.test_compression import assert_within
from tests.methods.factor.test_partitions import Stopping
from tests.methods.running import cut_small, resources, run, shapes
from tests.simulate import covariance, dense, factor_case, regressors
from tvpdist import TVPSUR, FactorCovariance, Noise
from tvpdist.errors import Stopped
from tvpdist.methods.dense import plan as undivided
from tvpdist.methods.dense.state_at import state_at
from tvpdist.methods.factor import method as factor
from tvpdist.methods.factor.posterior import FactorPosterior
from tvpdist.methods.protocol import Job
from tvpdist.methods.window import method as window
from tvpdist.noise.state_equation import covariance_root
from tvpdist.progress import Progress
from tvpdist.run.specification import model_for
from tvpdist.store.sink import ResultSink


def written_out(model):
    """The same model with no common parts, and with sigma, the drift and the prior as whole matrices."""
    equation, prior = model.state_equation, model.prior
    equation = replace(equation, drift_full=equation.drift_matrix(), common_drift=None)
    if prior is not None:
        # Not `prior.root`, which is of β: `full` is the covariance of D β, where the prior has a design D.
        root = covariance_root(prior.blocks, prior.full, prior.common, equation.offsets).toarray()
        prior = replace(prior, full=root @ root.T, common=None)
    noise = replace(model.noise, sigma=dense(model.noise.sigma), state_equation=equation)
    return replace(model, noise=noise, prior=prior)


def small_model(widths, seed, factors=1, steps=2, start=1, periods=11):
    """The common parts load differently on every coefficient. With `start` None there is no prior."""
    rng = np.random.default_rng(seed)
    case = factor_case(widths, periods, max(factors, 1), seed=seed, missing=0.15, prior=start is not None)
    case = case._replace(scale=rng.uniform(0.5, 2, case.y.shape))
    model = case.checked(None if factors else case.sigma.specific)
    common = 0.3 * rng.normal(size=(sum(widths), steps)) if steps else None
    noise = replace(model.noise, state_equation=replace(model.state_equation, common_drift=common))
    prior = replace(model.prior, common=rng.normal(size=(sum(widths), start))) if start else model.prior
    return replace(model, noise=noise, prior=prior)


@given(
    st.lists(st.integers(1, 3), min_size=1, max_size=5),
    st.integers(0, 2**31),
    st.fixed_dictionaries(
        {"factors": st.integers(0, 2), "steps": st.integers(0, 2), "start": st.sampled_from([None, 1, 2])}
    ),
    st.sampled_from([Job("filter"), Job("smooth"), Job("smooth", se=False), Job("rolling", window=5)]),
    st.fixed_dictionaries({"small_steps": st.booleans(), "stretch": st.sampled_from([None, 1, 4])}),
)
@settings(max_examples=40)
def test_every_job_equals_the_dense_one(widths, seed, parts, job, cuts):
    model = small_model(widths, seed, **parts)
    expected = run(written_out(model), job, window if job.window else undivided)
    assert_same_paths(run(model, replace(job, tolerance=0.0), stripes=2, **cuts), expected, 1e-8)


@pytest.mark.parametrize("job", [Job("filter"), Job("smooth"), Job("rolling", window=5)])
def test_the_state_of_one_period(job):
    model = small_model([2, 3, 1, 2], 0)
    for at in (0, 6, 10):
        with cut_small(stretch=3):
            found = FactorPosterior.computed(model, replace(job, tolerance=0.0), at, resources())
        expected = state_at(written_out(model), job, at)
        assert_close(found.estimates(), expected.estimates(), 1e-8)
        assert_close(found.covariance(), expected.covariance(), 1e-8)


@pytest.mark.parametrize("kind", ["filter", "smooth"])
def test_a_nearly_exact_regression(kind):
    model = small_model([2, 1, 2, 3], 1)
    sigma = FactorCovariance(model.noise.sigma.loadings, model.noise.sigma.specific * [1, 1e-12, 1, 1])
    model = replace(model, noise=replace(model.noise, sigma=sigma))
    expected = run(written_out(model), Job(kind), undivided)
    assert_same_paths(run(model, Job(kind), stretch=4), expected, 1e-7)


def panel(count, periods, own, unit=1.0, seed=0):
    """One walk for all slopes, and a little of each one's `own`. Returns y, x and the noise."""
    rng = np.random.default_rng(seed)
    x = np.stack(regressors(rng, [2] * count, periods), axis=1)
    slopes = 1 + 0.1 * rng.normal(size=(periods, 1)).cumsum(axis=0)
    slopes = slopes + np.sqrt(own) * rng.normal(size=(periods, count)).cumsum(axis=0)
    y = slopes * x[:, :, 1] + rng.normal(size=(periods, count))
    x[:, :, 1] *= unit
    drift = {"x0": 0.01, "x1": own / unit**2}
    return y, x, Noise(np.ones(count), drift, common_drift={"x1": 0.01 / unit**2})


@pytest.mark.parametrize("kind", ["filter", "smooth"])
@pytest.mark.parametrize(
    ("own", "unit", "vague"), [(0.01, 1.0, 1.0), (0.0, 1.0, 1e6), (1e-12, 1e-5, 1.0), (0.0, 1e5, 1.0)]
)
def test_compression_keeps_the_tolerance_where_own_variances_vanish(kind, own, unit, vague):
    y, x, noise = panel(80, 130, own, unit)
    prior = (0.0, {"x0": 1.0, "x1": own / unit**2}, {"x0": vague, "x1": vague / unit**2})
    given = TVPSUR(y, x, prior)
    model = model_for(given._panel, noise, given._prior)
    sink = ResultSink(shapes(model))
    with cut_small(stretch=16):
        notes = factor.plan(model, Job(kind), resources()).run(sink, Progress(False))
    assert_within(sink.paths, run(model, Job(kind, arithmetic="orthogonal"), undivided), 1e-8)
    if kind == "filter":
        assert notes["rank"] < 100  # of 130 steps, for 160 coefficients


@pytest.mark.parametrize("kind", ["filter", "smooth"])
def test_a_job_that_is_stopped_again_and_again(kind):
    model = small_model([2, 1, 2, 3], 2, factors=0)
    sink = Stopping(shapes(model))
    stops = 0
    while True:
        sink.patience = 3
        try:
            found = run(model, Job(kind), sink=sink, stretch=4, stripes=2)
            break
        except Stopped:
            stops += 1
    assert stops >= 1
    assert_same_paths(found, run(model, Job(kind), stretch=4), 1e-10)


def test_with_a_trend_and_mean_reversion():
    y, x, _ = panel(3, 14, 0.01)
    given = TVPSUR(y, [pd.DataFrame(x[:, i], columns=["const", "u"]) for i in range(3)])
    given = given.with_components(trend=True, reverting=["u"])
    drift = {"const": 0.02, "u": 0.03, "slope": 0.001, "u.mean": 0.0}
    noise = Noise(np.ones(3), drift, common_drift={"slope": 0.002, "u": 0.05}, persistence=[0.2, 0.6, 0.9])
    model = model_for(given._panel, noise, None)
    for kind in ("filter", "smooth"):
        expected = run(written_out(model), Job(kind), undivided)
        assert_same_paths(run(model, Job(kind, tolerance=0.0), stretch=4), expected, 1e-7)


def test_a_wide_panel_with_a_diagonal_sigma_is_stored_appended_to_and_updated(tmp_path, client):
    y, x, noise = panel(400, 14, 0.01)
    prior = (0.0, 1.0, covariance(np.random.default_rng(0), 2))
    whole = TVPSUR(y, x, prior).smooth(noise)
    assert "shared column" in str(whole.summary())
    TVPSUR(y[:12], x[:12], prior).smooth(noise, store=tmp_path / "run", client=client)
    stored = tvpdist.load(tmp_path / "run")
    stored.state.save(tmp_path / "state")
    state = tvpdist.load(tmp_path / "state").update(y[12], x[12]).update(y[13], x[13])
    assert_close(state.params, whole.params.iloc[-1], 1e-8)
    assert_close(state.bse, whole.bse.iloc[-1], 1e-8)
    assert_same_results(stored.append(y[12:], x[12:]), whole, 1e-8)
    with pytest.raises(tvpdist.StoreError, match="another prior"):
        TVPSUR(y, x, prior[:2]).smooth(noise, store=tmp_path / "run")


def test_no_matrix_of_order_k_is_formed():
    y, x, noise = panel(5000, 4, 0.01)
    results = TVPSUR(y, x, (0.0, 1.0, 1.0)).smooth(noise, memory="200MB")
    assert np.isfinite(results.bse).all(axis=None)
    assert np.isfinite(results.forecast(x[:2]).total().se).all(axis=None)
