"""A Σ for each period, against dense GLS."""

from dataclasses import replace

import numpy as np
import pytest

from tests import oracle
from tests.compare import assert_close
from tests.methods.running import resources, run
from tests.simulate import covariance, random_case
from tvpdist.methods.choice import posterior_at
from tvpdist.methods.dense import method as dense
from tvpdist.methods.protocol import Job
from tvpdist.methods.window import method as window
from tvpdist.methods.window.afresh import afresh

PERIODS = 14


def moving(prior=None, forgetting=1.0):
    """A model with a scale too, whose Σ after the sample is diagonal, and the case as the oracle takes it."""
    rng = np.random.default_rng(1)
    case = random_case(2, [2, 1, 3], PERIODS, "diagonal", "zero" if forgetting < 1 else "blocks", prior, 0.1)
    case = case._replace(scale=rng.uniform(0.5, 2, (PERIODS, 3)))
    model, path = case.checked(), np.array([covariance(rng, 3) for _ in range(PERIODS)])
    equation = replace(model.state_equation, forgetting=forgetting)
    model = replace(model, noise=replace(model.noise, sigma_path=path, state_equation=equation))
    return model, case._replace(sigma=path * case.scale[:, :, None] * case.scale[:, None, :])


def assert_paths(paths, expected):
    assert_close(paths["params"], expected[0], 1e-8)
    assert_close(paths["bse"], expected[1], 1e-8)


@pytest.mark.parametrize("kind", ["filter", "smooth"])
@pytest.mark.parametrize("prior", [None, "full"])
@pytest.mark.parametrize("stripes", [None, 2])
def test_filter_and_smoother(kind, prior, stripes):
    model, case = moving(prior)
    paths = run(model, Job(kind), dense, stripes=stripes)
    assert_paths(paths, case.path(kind))
    assert_close(paths["llf_obs"].sum(), case.gls().llf, 1e-8)
    assert_close(run(model, Job(kind, se=False), dense, stripes=stripes)["params"], paths["params"], 1e-8)


@pytest.mark.parametrize("method", ["auto", "orthogonal", "hyperbolic", "afresh"])
def test_windows(method):
    model, case = moving()
    assert_paths(run(model, Job("rolling", window=7, method=method), window), case.path(7))


@pytest.mark.parametrize("stripes", [None, 2])
def test_on_workers(client, stripes):
    model, case = moving()
    assert_paths(run(model, Job("smooth"), dense, client=client, stripes=stripes), case.path("smooth"))
    assert_paths(run(model, Job("rolling", window=7), window, client=client, stripes=stripes), case.path(7))


def test_the_state_of_one_period():
    model, case = moving()
    for job, periods in [
        (Job("smooth"), None),
        (Job("filter"), range(9)),
        (Job("rolling", window=6), range(3, 9)),
    ]:
        assert_close(posterior_at(model, job, 8, resources()).covariance(), case.gls(8, periods).cov, 1e-8)
    for stripes in (None, 2):
        assert_close(afresh(model, 5, resources(stripes=stripes)).covariance(), case.gls(5).cov, 1e-8)


def test_with_forgetting():
    model, case = moving("full", 0.9)
    walk = case._replace(drift=oracle.forgetting_drift(case.y, case.x, case.sigma, 0.9, case.prior))
    assert_paths(run(model, Job("smooth"), dense), walk.path("smooth"))
