"""Real processes that are killed, signalled, frozen or short of space, and the runs that they leave."""

import json
import resource
import shutil
import signal
import time

import numpy as np
import psutil
import pytest
import xarray

import tvpdist
from tests.store import system
from tests.store.damage import snapshot
from tests.store.processes import Command, Fault, tvpdist_here
from tvpdist.store import lock
from tvpdist.store.checkpoints import manifests

MANIFESTS = "*/checkpoints/?????????.json"
EARLIER = 15
FACTORS = tvpdist.FactorCovariance(np.ones((3, 1)), np.ones(3))


def finish(words, job):
    resumed = tvpdist_here(*words)
    assert resumed.exit_code == 0, resumed.output
    assert "Warning" not in resumed.output  # nothing that was committed was found wanting
    store = next(word for word in words if word.endswith(".zarr"))
    system.assert_right(results := tvpdist.load(store), job)
    np.testing.assert_array_equal(xarray.open_zarr(store, chunks=None).params, results.params)
    return resumed.output


def moments(words, count, seed):
    """Run the command undisturbed, and pick a change to the store from each of `count` stretches."""
    unbroken = Command(words)
    assert unbroken.wait() == 0, unbroken.output
    stretches = np.array_split(np.arange(1, unbroken.changes + 1), count)
    return [int(np.random.default_rng([seed, n]).choice(stretch)) for n, stretch in enumerate(stretches)]


@pytest.mark.parametrize("job", system.JOBS)
def test_a_fit_killed_at_random_moments_resumes(tmp_path, job):
    words = system.fit_command(tmp_path, job)
    for moment in moments(words, 5, seed=len(job)):
        shutil.rmtree(tmp_path / "run.zarr")
        assert Command(words, Fault(signal.SIGKILL, count=moment)).wait() == -signal.SIGKILL
        finish(words, job)


@pytest.mark.parametrize(
    "sigma", [system.SIGMA, np.diag(system.SIGMA), FACTORS], ids=["full", "diagonal", "factor"]
)
def test_a_coordinator_killed_among_its_workers_resumes_without_them(tmp_path, client, sigma):
    noise = tvpdist.Noise(sigma, system.DRIFT)
    words = system.fit_command(tmp_path, "filter", noise=noise)
    on_workers = [*words, "--scheduler", client.scheduler.address, "--stripes", "3"]
    assert Command(on_workers, Fault(signal.SIGKILL, MANIFESTS, count=2)).wait() == -signal.SIGKILL
    resumed = tvpdist_here(*words, "--stripes", "2")
    assert resumed.exit_code == 0, resumed.output
    # So small a factor model takes the dense route once the workers are gone, and starts again.
    assert "resuming" in resumed.stderr or sigma is FACTORS
    system.assert_same(tvpdist.load(tmp_path / "run.zarr"), system.run("filter", noise=noise))


def test_a_smoother_killed_in_every_checkpoint_still_gets_there(tmp_path):
    words = system.fit_command(tmp_path, "smooth")
    kills = 0
    while (code := Command(words, Fault(signal.SIGKILL, MANIFESTS, count=3)).wait()) != 0:
        kills += 1
        assert code == -signal.SIGKILL and kills < 20
    assert kills >= 3
    system.assert_right(tvpdist.load(tmp_path / "run.zarr"), "smooth")


@pytest.mark.parametrize("job", system.JOBS)
def test_an_update_killed_at_random_moments_leaves_the_old_run_or_the_new(tmp_path, job):
    store, before = tmp_path / "run.zarr", tmp_path / "before"
    assert tvpdist_here(*system.fit_command(tmp_path, job, EARLIER)).exit_code == 0
    shutil.copytree(store, before)
    words = ["update", str(store), system.write_table(tmp_path / "new.csv", slice(EARLIER, None))]
    words += ["--checkpoint-every", "4"]
    lengths = set()
    for moment in moments(words, 7 if job == "filter" else 4, seed=len(job)):
        shutil.rmtree(store)
        shutil.copytree(before, store)
        assert Command(words, Fault(signal.SIGKILL, count=moment)).wait() == -signal.SIGKILL
        left = tvpdist.load(store)
        lengths.add(len(left.params))
        system.assert_right(left, job, len(left.params))
        finish(words, job)
    assert lengths == {EARLIER, system.PERIODS}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_stops_at_a_checkpoint(tmp_path, number):
    words = system.fit_command(tmp_path, "filter")
    stopped = Command(words, Fault(number, "*/params/c/*"))
    assert stopped.wait() == 75
    assert f"Stopped by {number.name}" in stopped.output
    shown = tvpdist_here("show", tmp_path / "run.zarr").output
    assert "has stopped" in shown and "5 of 24" in shown
    with pytest.raises(tvpdist.StoreError, match="not finished"):
        tvpdist.load(tmp_path / "run.zarr")
    assert "resuming at 5 of 24" in finish(words, "filter")


def test_a_resume_does_not_estimate_the_noise_again(tmp_path, monkeypatch):
    words = system.fit_command(tmp_path, "smooth", noise=None)
    unbroken = system.model().fit()
    assert Command(words, Fault(signal.SIGKILL, MANIFESTS, count=2)).wait() == -signal.SIGKILL
    monkeypatch.setattr("tvpdist.estimation.estimate_noise", lambda *_, **__: pytest.fail("estimated again"))
    assert tvpdist_here(*words).exit_code == 0
    system.assert_same(tvpdist.load(tmp_path / "run.zarr"), unbroken)


@pytest.mark.parametrize("place", ["*/data/x/*", "*/params/c/*", MANIFESTS, "*/run.zarr/zarr.json"])
def test_a_full_disk_is_reported_and_the_run_resumes(tmp_path, place):
    words = system.fit_command(tmp_path, "filter")
    failed = Command(words, Fault(None, place))
    assert failed.wait() == 2
    assert "No space left on device; free some space" in failed.output
    finish(words, "filter")


def test_a_write_that_the_system_cuts_short_leaves_the_run_as_it_was(tmp_path):
    store = tmp_path / "run.zarr"
    assert tvpdist_here(*system.fit_command(tmp_path, "filter", EARLIER)).exit_code == 0
    words = ["update", str(store), system.write_table(tmp_path / "new.csv", slice(EARLIER, None))]
    failed = Command(words, largest_file=4000)
    assert failed.wait() == 2
    assert "cannot write" in failed.output
    system.assert_right(tvpdist.load(store), "filter", EARLIER)
    finish(words, "filter")


@pytest.mark.parametrize("sigma", [system.SIGMA, FACTORS], ids=["full", "factor"])
def test_workers_that_cannot_write_end_the_run_and_it_resumes(tmp_path, client, sigma):
    def run(**options):
        return system.run("smooth", noise=tvpdist.Noise(sigma, system.DRIFT), **options)

    unbroken = run(client=client, stripes=2)  # also lets the workers cache their compiled code
    soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
    client.run(resource.setrlimit, resource.RLIMIT_FSIZE, (100, hard))
    try:
        with pytest.raises(tvpdist.StoreError, match="cannot write.*free some space"):
            run(store=tmp_path, client=client, stripes=2)
    finally:
        client.run(resource.setrlimit, resource.RLIMIT_FSIZE, (soft, hard))
    system.assert_same(run(store=tmp_path, client=client, stripes=3), unbroken)


def test_a_live_writer_keeps_others_out_and_a_dead_one_does_not(tmp_path):
    words, store = system.fit_command(tmp_path, "filter"), tmp_path / "run.zarr"
    writer = Command(words, Fault(signal.SIGSTOP, MANIFESTS, count=2))
    try:
        while psutil.Process(writer.process.pid).status() != psutil.STATUS_STOPPED:
            time.sleep(0.02)
        held = snapshot(store)
        second = tvpdist_here(*words)
        assert second.exit_code == 2 and f"busy: process {writer.process.pid}" in second.output
        with pytest.raises(tvpdist.StoreError, match="busy"):
            system.run("filter", store=store)
        assert f"running, as process {writer.process.pid}" in tvpdist_here("show", store).output
        assert snapshot(store) == held
    finally:
        writer.process.kill()
    assert writer.wait() == -signal.SIGKILL and len(manifests(store)) == 1
    assert "resuming at 5" in finish(words, "filter")


def test_the_heartbeat_of_a_writer_that_died_on_another_node_is_waited_out(tmp_path, monkeypatch):
    words, status = system.fit_command(tmp_path, "filter"), tmp_path / "run.zarr/_run/status.json"
    assert Command(words, Fault(signal.SIGKILL, MANIFESTS, count=2)).wait() == -signal.SIGKILL
    status.write_text(json.dumps(json.loads(status.read_text()) | {"host": "node7", "time": time.time()}))
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.05)
    finish(words, "filter")
