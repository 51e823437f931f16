"""Choosing a method, keeping within memory, and rolling in parts: resumed, grown, and on workers."""

import numpy as np
import pytest

import tvpdist
from tests.compare import assert_close, assert_same_results, assert_windows
from tests.methods.running import resources
from tests.methods.window.rolling import METHODS, roll
from tests.simulate import random_case
from tvpdist.errors import Stopped
from tvpdist.methods.protocol import Job
from tvpdist.methods.window.plan import plan
from tvpdist.progress import Progress
from tvpdist.store.sink import ResultSink, path_shapes

every_method = pytest.mark.parametrize("method", METHODS)


def planned(case, window, method="auto", **options):
    return plan(case.checked(), Job("rolling", window=window, method=method), resources(**options))


class Interrupted(ResultSink):
    """Asks for a checkpoint every seven periods, and stops the run at each."""

    checkpoint_every = 7

    def due(self, periods):
        return periods > 0

    def commit(self, checkpoint):
        super().commit(checkpoint)
        raise Stopped


@pytest.mark.parametrize(
    ("widths", "window", "method"),
    [([40] * 2, 60, "hyperbolic"), ([4] * 25, 60, "orthogonal"), ([3], 200, "orthogonal")],
)
def test_auto_downdates_only_where_the_window_is_small_beside_the_state(widths, window, method):
    assert planned(random_case(0, widths, 1000), window).route.startswith(method)


def test_auto_gives_up_downdating_when_it_must_rebuild_all_the_time(tmp_path):
    case = random_case(1, [30, 30], 160)._replace(sigma=1e-7 * np.eye(2) + 1e-8)
    assert planned(case, 40).route.startswith("hyperbolic")
    results = roll(case, 40, "auto", store=tmp_path / "run.zarr", checkpoint_every=20)
    assert results.rebuilds > 100
    assert_close(results.params, roll(case, 40, "orthogonal").params)


@pytest.mark.parametrize("method", METHODS[:3])
def test_a_window_that_cannot_fit_is_refused_with_its_size(method):
    with pytest.raises(tvpdist.InputError, match=rf"by the {method} method needs .* MB .* limit is 500 kB"):
        planned(random_case(2, [4] * 25, 200), 60, method, memory=500_000)


def test_the_orthogonal_method_moves_its_pivot_more_often_to_fit():
    case = random_case(3, [5] * 12, 150)
    limit = planned(case, 60, "orthogonal").memory // 2
    assert planned(case, 60, "orthogonal", memory=limit).memory <= limit
    assert_windows(roll(case, 60, "orthogonal", memory=limit), case, 60, range(60, 150, 11))


@every_method
def test_a_run_stopped_at_every_checkpoint_equals_an_unbroken_one(method):
    case = random_case(4, [2, 3, 2], 45, sigma="blocks", missing=0.1)
    sink, reached = Interrupted(path_shapes(45, 3, 7)), []
    for _ in range(7):
        with pytest.raises(Stopped):
            planned(case, 10, method).run(sink, Progress(False))
        reached.append(sink.latest().position["done"])
    assert reached == [7, 14, 21, 28, 35, 42, 45]
    planned(case, 10, method).run(sink, Progress(False))  # finished, so it commits nothing more
    whole = roll(case, 10, method)
    for name, path in [("params", whole.params), ("bse", whole.bse), ("errors", whole.forecasts_error)]:
        assert_close(sink.paths[name], path, 1e-9)
    assert_close(sink.paths["llf_obs"], whole.llf_obs, 1e-9)


@every_method
@pytest.mark.parametrize(("stored", "first"), [(False, 6), (False, 25), (True, 25)])
def test_appending_rolls_on(method, stored, first, tmp_path):
    case = random_case(5, [2, 3], 40, missing=0.1)
    early = case._replace(y=case.y[:first], x=[block[:first] for block in case.x])
    results = roll(early, 10, method, store=tmp_path / "run.zarr" if stored else None)
    results = results.append(case.y[first:], [block[first:] for block in case.x])
    assert_windows(results, case, 10)
    assert_same_results(results, roll(case, 10, method))


@every_method
def test_dropping_an_outlier_equals_a_run_without_it(method):
    case = random_case(6, [2, 3], 40)
    results = roll(case, 10, method).drop(periods=[17])
    case.y[17] = np.nan
    assert_windows(results, case, 10)


def test_the_state_and_covariances_are_those_of_their_windows():
    case = random_case(7, [2, 3], 30)
    results = roll(case, 10, "auto")
    assert_close(results.state.params, case.gls(29, range(20, 30)).params)
    assert_close(results.cov_params(15), case.gls(15, range(6, 16)).cov)


@every_method
@pytest.mark.parametrize("stripes", [None, 9])
def test_stretches_on_workers_equal_one_process(method, stripes, client):
    case = random_case(8, [2, 3, 2], 70, missing=0.1, awkward=True)
    assert planned(case, 10, method, client=client, stripes=stripes).stripes == (stripes or 2)
    assert_same_results(roll(case, 10, method, client=client, stripes=stripes), roll(case, 10, method))


def test_workers_fill_a_store_and_count_rebuilds(client, tmp_path):
    case = random_case(9, [2, 2], 90)
    case.y[[15, 70], 0] = 1e12
    results = roll(case, 12, "hyperbolic", client=client, store=tmp_path / "run.zarr", checkpoint_every=45)
    assert results.rebuilds == tvpdist.load(tmp_path / "run.zarr").rebuilds == 2
    assert_windows(results, case, 12, [*range(27, 70), *range(82, 90)])
