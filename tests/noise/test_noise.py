"""The forms of a noise, its checks (hard case 18), its names and its files."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

from tvpdist import FactorCovariance, InputError, Noise
from tvpdist.noise import checked, checked_prior, extended
from tvpdist.panel.layout import Layout

LAYOUT = Layout(["a", "b"], [["const", "u"], ["const"]])
SIGMA = np.array([[1.0, 0.5], [0.5, 4.0]])
BLOCKS = [np.array([[0.2, 0.1], [0.1, 0.3]]), np.array([[0.4]])]
ROWS = [[0.2, 0.1], [0.1, 0.3], [0.4, 0.0]]
TABLE = pd.DataFrame(block_diag(*BLOCKS), LAYOUT.columns, LAYOUT.columns)


@pytest.mark.parametrize(
    ("drift", "rows"),
    [
        (BLOCKS, ROWS),
        ([BLOCKS[0].tolist(), 0.4], ROWS),
        (block_diag(*BLOCKS), ROWS),
        ({"b": BLOCKS[1], "a": BLOCKS[0]}, ROWS),
        (TABLE.iloc[[1, 2, 0], [2, 0, 1]], ROWS),
        ([TABLE.loc["a", "a"].iloc[::-1], TABLE.loc["b", "b"]], ROWS),
        (np.array([1, 2, 3], np.int32), [[1, 0], [0, 2], [3, 0]]),
        (np.float32(0.5), [[0.5, 0], [0, 0.5], [0.5, 0]]),
    ],
)
def test_every_form_of_drift_also_through_a_file(drift, rows, tmp_path):
    Noise(SIGMA, drift).save(tmp_path / "noise.json")
    for noise in (Noise(SIGMA, drift), Noise.load(tmp_path / "noise.json")):
        found = checked(noise, LAYOUT, 5)
        np.testing.assert_array_equal(found.state_equation.drift_blocks, rows)
        assert found.state_equation.drift_full is None


def test_drift_that_couples_equations_is_kept_whole():
    drift = np.outer([1.0, 0.0, 2.0], [1.0, 0.0, 2.0])
    np.testing.assert_array_equal(checked(Noise(SIGMA, drift), LAYOUT, 5).state_equation.drift_full, drift)


@pytest.mark.parametrize(
    ("ratios", "rows"),
    [
        (BLOCKS, [[0.2, 0.1], [0.1, 0.3], [1.6, 0]]),
        ([[1, 2], [3]], [[1, 0], [0, 2], [12, 0]]),
        ([1, 2], [[1, 0], [0, 1], [8, 0]]),
        (0.5, [[0.5, 0], [0, 0.5], [2, 0]]),
    ],
)
def test_relative(ratios, rows, tmp_path):
    Noise.relative(SIGMA, ratios).save(tmp_path / "noise.json")
    np.testing.assert_allclose(
        checked(Noise.load(tmp_path / "noise.json"), LAYOUT, 5).state_equation.drift_blocks, rows
    )


@pytest.mark.parametrize("units", [(1, 1), (1e-9, 1e9)])
@pytest.mark.parametrize(
    ("sigma", "message"),
    [
        ([[1, 0.5], [0.4, 1]], r"symmetric; got 0.5 at \[0, 1\] and 0.4"),
        ([[1, 1.01], [1.01, 1]], "semidefinite.*eigenvalue -0.01"),
        ([[0, 0.1], [0.1, 1]], "beside a variance of zero"),
        ([[1, 0], [0, -1]], r"semidefinite; got the variance -1.* at \[1, 1\]"),
        ([[1, np.nan], [np.nan, 1]], r"finite; got nan at \[0, 1\]"),
    ],
)
def test_what_is_no_covariance_is_refused_in_any_units(sigma, message, units):
    matrix = np.outer(units, units) * sigma
    with pytest.raises(InputError, match=f"sigma must be .*{message}"):
        checked(Noise(matrix, 0.0), LAYOUT, 5)
    with pytest.raises(InputError, match=f"drift of equation a must be .*{message}"):
        checked(Noise(SIGMA, [matrix, 1.0]), LAYOUT, 5)


def test_singular_and_single_precision_covariances_pass():
    root = np.random.default_rng(0).normal(size=(6, 2)) * 10.0 ** np.arange(-6, 6, 2)[:, None]
    sigma = checked(Noise((root @ root.T).astype(np.float32), 0), Layout(range(6), [["x"]] * 6), 5).sigma
    np.testing.assert_allclose(sigma, root @ root.T, rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.eye(3), 0), r"shape \(2, 2\).*got shape \(3, 3\)"),
        ((np.ones((2, 3)), 0), r"square.*got shape \(2, 3\)"),
        (([1, -1], 0), "sigma of equation b.*got -1"),
        (("one", 0), "real numbers"),
        ((SIGMA, None), "real numbers"),
        ((SIGMA, [1, 2]), r"3 variances.*got shape \(2,\)"),
        ((SIGMA, [1, -2, 3]), "drift of .*'a', 'u'.*got -2"),
        ((SIGMA, BLOCKS[::-1]), r"equation a must have shape \(2, 2\); got shape \(1, 1\)"),
        ((SIGMA, BLOCKS[:1]), "2 matrices.*got 1"),
        ((SIGMA, 0, np.ones(4)), r"scale must have shape \(5, 2\) or \(5,\); got shape \(4,\)"),
        ((SIGMA, 0, [1, 1, 0, 1, 1]), r"positive and finite; got 0 at \[2\]"),
        ((pd.Series({"a": 1, "c": 2}), 0), "no equation 'b'; it names 'a', 'c'"),
    ],
)
def test_refusals_say_what_was_expected_and_what_came(arguments, message):
    with pytest.raises(InputError, match=message):
        checked(Noise(*arguments), LAYOUT, 5)


def test_a_noise_keeps_its_own_copy():
    sigma = SIGMA.copy()
    noise = Noise(sigma, 0)
    sigma[0, 0] = 9
    assert noise.sigma[0, 0] == 1 and not noise.sigma.flags.writeable


def test_labelled_factors_and_scale_are_matched(tmp_path):
    sigma = FactorCovariance(pd.DataFrame({"f": {"b": 2.0, "a": 1.0}}), pd.Series({"a": 3.0, "b": 4.0}))
    Noise(sigma, 0, pd.DataFrame({"b": [2.0], "a": [1.0]})).save(tmp_path / "noise.json")
    found = checked(Noise.load(tmp_path / "noise.json"), LAYOUT, 1)
    np.testing.assert_array_equal(found.sigma, [[4, 2], [2, 8]])
    np.testing.assert_array_equal(found.scale, [[1, 2]])
    with pytest.raises(InputError, match=r"shapes \(2, 1\) and \(3,\)"):
        FactorCovariance(np.ones((2, 1)), np.ones(3))


@pytest.mark.parametrize(
    "drift", [[5, 4, 3, 2], [[[5]], [[4]], [[3, 0], [0, 2]]], np.diag([5, 4, 3, 2]).tolist()]
)
def test_a_files_names_are_matched_to_the_models(drift, tmp_path):
    document = {
        "sigma": [[9, 0, 0], [0, 4, 0.5], [0, 0.5, 1]],
        "drift": drift,
        "equations": ["other", "b", "a"],
        "regressors": [["const"], ["const"], ["u", "const"]],
    }
    (tmp_path / "noise.json").write_text(json.dumps(document))
    noise = Noise.load(tmp_path / "noise.json")
    found = checked(noise, LAYOUT, 5)
    np.testing.assert_array_equal(found.sigma, SIGMA)
    np.testing.assert_array_equal(found.state_equation.drift_blocks, [[2, 0], [0, 3], [4, 0]])
    with pytest.raises(InputError, match="no regressor of equation 'a' called 'v'"):
        checked(noise, Layout(["a"], [["const", "v"]]), 5)
    unlabelled = Layout(range(3), [["x0"], ["x0"], ["x0", "x1"]])
    np.testing.assert_array_equal(checked(noise, unlabelled, 5).sigma, document["sigma"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "cannot read"),
        ("sigma = 1", "not JSON"),
        ("[1, 2]", "expected an object"),
        ('{"sigma": [1]}', "expected the keys"),
        ('{"sigma": [[1, 0], [0]], "drift": 0}', "rows of equal length"),
        ('{"sigma": [1], "drift": 0, "version": 4}', "version 4"),
        ('{"sigma": [1], "drift": 0, "scales": [1]}', "unknown key 'scales'"),
        ('{"sigma": [1, 1], "drift": 0, "equations": ["a", "a"]}', "'a' more than once"),
        ('{"sigma": [1], "drift": 0, "estimation": 3}', "'estimation'"),
    ],
)
def test_bad_files(text, message, tmp_path):
    if text is not None:
        (tmp_path / "noise.json").write_text(text)
    with pytest.raises(InputError, match=message) as caught:
        Noise.load(tmp_path / "noise.json")
    assert "noise.json" in str(caught.value)


def test_a_failed_save_keeps_the_earlier_file(tmp_path):
    Noise(SIGMA, 1).save(tmp_path / "noise.json")
    with pytest.raises(InputError, match="NaN"):
        Noise(SIGMA, np.nan).save(tmp_path / "noise.json")
    with pytest.raises(InputError, match="cannot write"):
        Noise(SIGMA, 1).save(tmp_path / "absent" / "noise.json")
    assert Noise.load(tmp_path / "noise.json").drift == 1
    assert [path.name for path in tmp_path.iterdir()] == ["noise.json"]


def test_priors():
    for mean in ([1, 2, 3], [[1, 2], [3]], pd.Series([1, 2, 3], LAYOUT.columns)[::-1]):
        prior = checked_prior((mean, TABLE.iloc[::-1]), LAYOUT)
        np.testing.assert_array_equal(prior.mean, [1, 2, 3])
        np.testing.assert_array_equal(prior.blocks, ROWS)
    for bad, message in [(1.0, "a pair"), (([1, 2], 1), "3 values"), ((0, -1), "prior's covariance")]:
        with pytest.raises(InputError, match=message):
            checked_prior(bad, LAYOUT)


def test_a_scale_grows_with_the_sample():
    noise = Noise(SIGMA, 0, [1.0, 2.0])
    np.testing.assert_array_equal(extended(noise, [[3, 4]], 1).scale, [[1, 1], [2, 2], [3, 4]])
    with pytest.raises(InputError, match="give scale="):
        extended(noise, None, 1)
    with pytest.raises(InputError, match="has no scale"):
        extended(Noise(SIGMA, 0), [1.0], 1)
