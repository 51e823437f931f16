"""Wide panels through the public interface, the store and the command line."""

import os
import signal
import tracemalloc

import dask
import numpy as np
import pandas as pd
import pytest
import zarr
from distributed import Client, LocalCluster

import tvpdist
from tests.compare import assert_close, assert_same_paths, assert_same_results
from tests.methods.running import resources, run, shapes
from tests.simulate import factor_case, long_factor_case
from tests.store.processes import Command, Fault, tvpdist_here
from tvpdist.errors import Stopped
from tvpdist.methods import choice
from tvpdist.methods.protocol import Job
from tvpdist.store.sink import ResultSink

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def route(equations, periods, **options):
    model = factor_case([3] * equations, periods, 2).checked()
    return choice.choose(model, Job("smooth"), resources(**options))[1].route


def test_the_cheaper_route_is_taken():
    assert "linear in G" in route(300, 40)
    assert "dense" in route(5, 1000)


def test_what_does_not_fit_is_refused():
    with pytest.raises(tvpdist.InputError, match="shared errors at a time .* limit is 5 MB.* tolerance="):
        route(3000, 1000, memory=5_000_000)


@pytest.mark.parametrize("job", ["filter", "smooth"])
def test_memory_is_respected(job):
    model, limit = factor_case([3] * 400, 50, 3).checked(), 6_000_000
    sink = ResultSink(shapes(model))
    run(factor_case([3] * 2, 20, 3).checked(), Job(job), small_steps=True)  # compile everything first
    expected = run(model, Job(job))
    tracemalloc.start()
    try:
        run(model, Job(job), sink=sink, memory=limit)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < limit
    assert_same_paths(sink.paths, expected)


def test_nothing_square_is_formed(tmp_path):
    """One G × G matrix would take 1.15 GB."""
    count, rng = 12_000, np.random.default_rng(0)
    y, x = rng.normal(size=(7, count)), rng.normal(size=(7, count, 1))
    noise = tvpdist.Noise(tvpdist.FactorCovariance(rng.normal(size=(count, 2)), np.ones(count)), 0.01)
    tracemalloc.start()
    try:
        results = tvpdist.TVPSUR(y[:6], x[:6]).smooth(noise, store=tmp_path / "run").append(y[6:], x[6:])
        assert "12,000 equations" in str(results.summary())
        assert_close(results.cov_params(2, equation=5), [[results.bse.iloc[2, 5] ** 2]], 1e-8)
        assert_close(results.state.params.to_numpy(), results.params.iloc[-1].to_numpy(), 1e-8)
        assert results.forecast(x[:2]).se.shape == (2, count)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100e6


@pytest.mark.parametrize("sigma", ["factor", "diagonal"])
def test_a_killed_run_keeps_its_finished_partitions(tmp_path, sigma):
    case = factor_case([2] * 120, 20, 2, missing=0.05)
    noise = case.noise(case.sigma.specific if sigma == "diagonal" else None)
    table = {"firm": np.repeat(range(120), 20), "t": np.tile(range(20), 120), "y": case.y.T.ravel()}
    pd.DataFrame(table | {"x": np.concatenate([x[:, 1] for x in case.x])}).to_parquet(tmp_path / "in.parquet")
    noise.save(tmp_path / "noise.json")
    out = tmp_path / "run"
    words = ["fit", tmp_path / "in.parquet", "--entity", "firm", "--time", "t", "--y", "y", "--x", "x"]
    words += ["--noise", tmp_path / "noise.json", "--out", out, "--stripes", "4", "--checkpoint-every", "1"]
    third_partition = Fault(signal.SIGKILL, f"{out}/params/c/0/2")
    assert Command(list(map(str, words)), third_partition).wait() == -signal.SIGKILL
    written = {path: path.stat().st_mtime_ns for path in (out / "params/c/0").glob("[01]")}
    assert len(written) == 2
    resumed = tvpdist_here(*words)
    assert resumed.exit_code == 0, resumed.output
    assert written == {path: path.stat().st_mtime_ns for path in written}
    results, expected = tvpdist.load(out), tvpdist.TVPSUR(case.y, case.x).smooth(noise)
    for name in ("params", "bse", "llf_obs", "resid"):
        assert_close(getattr(results, name).to_numpy(), getattr(expected, name).to_numpy(), 1e-9)


def test_a_run_killed_on_its_way_back_goes_on_from_its_last_stretch_on_workers(tmp_path, client):
    case, out = long_factor_case(300, 200, shared=True), tmp_path / "run"
    table = pd.DataFrame(case.y).add_prefix("y").assign(x=case.x[0][:, 1], t=range(200))
    table.to_parquet(tmp_path / "in.parquet")
    case.noise().save(tmp_path / "noise.json")
    words = ["fit", tmp_path / "in.parquet", "--time", "t", "--x", "x", "--noise", tmp_path / "noise.json"]
    words += ["--out", out, "--checkpoint-every", "1"]
    first_stretch = Fault(signal.SIGKILL, f"{out}/params/c/0/0")
    assert Command(list(map(str, words)), first_stretch).wait() == -signal.SIGKILL
    written = {path: path.stat().st_mtime_ns for path in out.glob("params/c/[1-9]/*")}
    model = tvpdist.TVPSUR.from_wide(tmp_path / "in.parquet", x="x", time="t")
    results = model.smooth(case.noise(), store=out, client=client)
    assert written and written == {path: path.stat().st_mtime_ns for path in written}
    assert_same_results(results, model.smooth(case.noise()), 1e-8)


@pytest.mark.parametrize("sigma", ["factor", "diagonal"])
def test_workers_read_zarr_and_write_the_run(tmp_path, client, sigma):
    case = factor_case([2] * 200, 16, 2, missing=0.05)
    noise, x = case.noise(case.sigma.specific if sigma == "diagonal" else None), np.stack(case.x, axis=1)
    stored = [
        zarr.create_array(tmp_path / name, data=values[:12]) for name, values in [("y", case.y), ("x", x)]
    ]
    results = tvpdist.TVPSUR(*stored).filter(noise, client=client, store=tmp_path / "run")
    results, expected = results.append(case.y[12:], x[12:]), tvpdist.TVPSUR(case.y, x).filter(noise)
    for name in ("params", "bse", "llf_obs"):
        assert_close(getattr(results, name).to_numpy(), getattr(expected, name).to_numpy(), 1e-9)
    assert_close(results.state.bse.to_numpy(), expected.bse.iloc[-1].to_numpy(), 1e-9)
    assert_close(results.revise(last=3).params.to_numpy(), expected.revise(last=3).params.to_numpy(), 1e-9)


def test_a_run_survives_the_loss_of_all_its_workers():
    """Twice, with the states that they hold; the nanny starts a replacement."""
    model = factor_case([2] * 40, 10, 2).checked()

    class Killing(ResultSink):
        finished, killed = 0, ()

        def due(self, periods):
            self.finished += periods > 0
            if periods and self.finished in (2, 8):
                client.wait_for_workers(1)
                self.killed += tuple(client.run(os.getpid).values())
                os.kill(self.killed[-1], signal.SIGKILL)
            return False

    with (
        # By default the cluster gives up on a replacement after 15 s, which a busy machine may need.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        sink = Killing(shapes(model))
        paths = run(model, Job("smooth"), sink=sink, client=client, stripes=2, stretch=3)
    assert len(set(sink.killed)) == 2
    assert_same_paths(paths, run(model, Job("smooth")))


def test_a_run_with_no_workers_heeds_a_signal():
    model = factor_case([2] * 4, 10, 2).checked()

    class Signalled(ResultSink):
        def due(self, periods):
            return True

        def commit(self, checkpoint):
            raise Stopped

    with LocalCluster(n_workers=0, **LOOPBACK) as cluster, Client(cluster) as client, pytest.raises(Stopped):
        run(model, Job("smooth"), sink=Signalled(shapes(model)), client=client)


def test_all_386_stocks_by_one_command(shared_data, tmp_path):
    file = shared_data / "sp500_2010_returns.csv"
    done = tvpdist_here("fit", file, "--time", "date", "--x", "SP500", "--out", tmp_path / "run")
    assert done.exit_code == 0, done.output
    results, returns = tvpdist.load(tmp_path / "run"), pd.read_csv(file, index_col=0)
    assert isinstance(results.noise.sigma, tvpdist.FactorCovariance)
    assert results.params.shape == (252, 2 * 386) and (results.bse > 0).all(axis=None)
    least_squares = np.polyfit(returns.pop("SP500"), returns, 1)[0]
    betas = results.params.xs("SP500", axis=1, level="regressor").mean()
    assert np.corrcoef(betas, least_squares)[0, 1] > 0.95
