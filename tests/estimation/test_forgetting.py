"""Estimating Σ with forgetting in place of drift."""

from pathlib import Path

import numpy as np
import pytest

import tvpdist
from tests.compare import assert_close, assert_same_results
from tests.simulate import drifting_case, labelled_case
from tests.store.processes import tvpdist_here
from tvpdist import InputError, Noise

MACRO = Path(__file__).parents[2] / "examples" / "us_macro.csv"


def test_each_variance_maximises_the_likelihood():
    model, scale = drifting_case([2, 3], 60, missing=0.1).model(), np.linspace(1, 2, 60)
    noise = model.estimate_noise("diagonal", forgetting=0.9, scale=scale)
    assert noise.forgetting == 0.9 and noise.estimation.parameters == 2
    best = model.filter(noise).llf
    for change in ([1.001, 1], [0.999, 1], [1, 1.001], [1, 0.999]):
        assert model.filter(Noise(noise.sigma * change, 0.0, scale, forgetting=0.9)).llf < best


def test_without_forgetting_it_is_the_variance_of_least_squares():
    case = drifting_case([3], 40)
    squares = np.linalg.lstsq(case.x[0], case.y[:, 0])[1]
    assert_close(case.model().estimate_noise(forgetting=1).sigma, squares / 37)


@pytest.mark.parametrize("sigma", ["shrinkage", "factor"])
def test_correlations_are_found(sigma):
    noise = drifting_case([2] * 6, 600, drift=1e-4).model().estimate_noise(sigma, forgetting=0.98)
    np.testing.assert_allclose(np.asarray(noise.sigma), 0.5 + 0.5 * np.eye(6), atol=0.17)


def test_an_exact_and_an_absent_series_get_a_variance():
    case = drifting_case([2] * 3, 30)
    case.y[:, 0], case.y[:, 1] = case.x[0] @ [1.0, 2.0], np.nan
    with pytest.warns(RuntimeWarning, match="too few observations"):
        variances = case.model().estimate_noise(forgetting=0.9).sigma.diagonal()
    assert 0 < variances[0] < 1e-12 and variances[1] == variances[2]


@pytest.mark.parametrize("options", [{"estimator": "bayes"}, {}])
def test_it_keeps_the_volatility_and_updates_as_it_refilters(options, tmp_path):
    case, options = labelled_case(50), options | {"volatility": 0.9}
    case.model(slice(40)).estimate_noise(forgetting=0.95, **options).save(tmp_path / "noise.json")
    noise = Noise.load(tmp_path / "noise.json")
    whole = case.model().filter(noise)
    drifting = case.model().filter(case.model(slice(40)).estimate_noise(**options))
    assert_close(
        whole.volatility / np.sqrt(noise.sigma.diagonal()),
        drifting.volatility / np.sqrt(drifting.noise.sigma.diagonal()),
    )
    case.model(slice(49)).filter(noise).state.save(tmp_path / "state")
    state = tvpdist.load(tmp_path / "state").update(case.y[49], case.rows(49))
    assert_close(state.params, whole.params.iloc[-1])
    assert_close(state.bse, whole.bse.iloc[-1])
    assert "forgetting 0.95" in whole.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drift": "full"}, "leave drift and constant out"),
        ({"constant": "const"}, "leave drift and constant out"),
        ({"sigma": "full"}, "with forgetting use sigma='shrinkage'"),
        ({"forgetting": 0}, "forgetting must be a number above 0"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        labelled_case().model().fit(**{"forgetting": 0.9} | options)


def test_the_command(tmp_path):
    words = ["fit", MACRO, "--time", "quarter", "--y", "infl", "--x", "unemp", "--out", tmp_path / "run"]
    assert tvpdist_here(*words, "--forgetting", "0.9", "--window", "20").exit_code == 2
    assert tvpdist_here(*words, "--forgetting", "0.9").exit_code == 0
    expected = tvpdist.TVPSUR.from_wide(MACRO, "infl", ["unemp"], "quarter").fit(forgetting=0.9)
    assert_same_results(tvpdist.load(tmp_path / "run"), expected)
    assert "forgetting was 0.9 and is now 0.95" in tvpdist_here(*words, "--forgetting", "0.95").stderr
