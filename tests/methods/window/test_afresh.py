import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.compare import assert_close
from tests.simulate import cases, random_case, shares
from tvpdist.errors import InputError
from tvpdist.methods.dense.posterior import DensePosterior
from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.window.afresh import Stack, afresh_bytes, fit_whole


def assert_is_fit(problem, state, fit):
    posterior = DensePosterior(problem.arrangement, state)
    assert_close(posterior.estimates()[0], fit.params, 1e-9)
    assert_close(posterior.covariance(), fit.cov, 1e-9)


@given(cases(), st.data())
def test_any_period_of_any_range_equals_gls(case, data):
    start, at, last = sorted(data.draw(st.integers(0, len(case.y) - 1)) for _ in range(3))
    problem = Problem(case.checked())
    assert_is_fit(
        problem, fit_whole(problem, slice(start, last + 1), at), case.gls(at, range(start, last + 1))
    )


@pytest.mark.parametrize("drift", ["blocks", "singular", "coupled"])
@pytest.mark.parametrize("at", [0, 31, 49])
def test_a_stack_large_enough_for_blocked_kernels_equals_gls(drift, at):
    case = random_case(1, [9, 3, 7, 1, 12, 6], 50, drift=drift, missing=0.1)
    problem = Problem(case.checked())
    assert_is_fit(problem, fit_whole(problem, slice(None), at), case.gls(at))


@given(cases(), st.data())
def test_stripes_of_the_stack_have_the_covariance_of_the_definition(case, data):
    at, count = data.draw(st.integers(0, len(case.y) - 1)), len(case.x)
    problem = Problem(case.checked(), separate=False)
    stack = Stack(problem, *problem.read(slice(None)), at)
    offsets, columns, cut = stack.offsets, problem.system.offsets, data.draw(st.integers(0, count - 1))
    roots, targets, design = [], [], np.zeros((offsets[-1], columns[-1]))
    for first, last in [(0, cut), (cut, count)][cut == 0 :]:
        rows = stack.rows(first, last)
        before = np.zeros((len(rows.z), offsets[first]))
        roots.append(np.hstack([before, rows.L, *stack.drift_noise(rows.R, first, last)]))
        targets.append(rows.z)
        for i in range(first, last):
            own = rows.R[offsets[i] - offsets[first] : offsets[i + 1] - offsets[first]]
            design[offsets[i] : offsets[i + 1], columns[i] : columns[i + 1]] = own[:, : case.x[i].shape[1]]
    root = np.vstack(roots)
    seen = root.any(axis=1)
    weighted = np.linalg.solve(root[seen] @ root[seen].T, design[seen])
    params = (
        np.linalg.pinv(weighted.T @ design[seen], rcond=1e-11) @ weighted.T @ np.concatenate(targets)[seen]
    )
    expected = case.gls(at).params
    assert_close(params[~np.isnan(expected)], expected[~np.isnan(expected)], 1e-7)


def test_shares_equal_the_fit_without_one_of_them():
    case, fewer = shares()
    state = case.model().afresh(case.noise(), at=10)
    assert_close(state.params[:4], fewer.gls(10).params, 1e-9)
    assert_close(state.bse[:4], fewer.gls(10).bse, 1e-9)


def test_a_broken_constraint_is_refused_with_its_date():
    case, _ = shares()
    case.y[17, 1] += 0.01
    with pytest.raises(InputError, match="at 17 break an exact constraint"):
        case.model().afresh(case.noise(), at=3)


def test_memory_covers_the_two_squares_that_are_always_needed():
    problem = Problem(random_case(0, [2] * 10, 100).checked())
    assert 2 * 8 * 1000**2 < afresh_bytes(problem, 100) < 4 * 8 * 1000**2
