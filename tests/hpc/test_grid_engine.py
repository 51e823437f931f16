"""Batch runs on a real Grid Engine. `make test-sge` starts one on loopback, and runs these beside it."""

import os
import re

import pytest

from tests.hpc.batch import Desk

pytestmark = pytest.mark.skipif(
    os.environ.get("TVPDIST_TEST_SGE") != "1", reason="make test-sge runs these, beside a Grid Engine"
)
FILTER = ["--stripes", "2", "--checkpoint-every", "2", "--filter"]


class GridEngineDesk(Desk):
    scheduler = "sge"
    cancel_command = "qdel"

    def jobs(self, name=None):
        """The ids of all unfinished jobs: the tests run one at a time."""
        listed = re.findall(r"<JB_job_number>(\d+)<.*?<JB_name>(.*?)<", self.run("qstat", "-xml"), re.DOTALL)
        return [job for job, called in listed if name in (None, called)]


@pytest.fixture
def desk(tmp_path):
    desk = GridEngineDesk(tmp_path, slurm_conf="", long=True)
    # The jobs need the environment that holds the fit at its second checkpoint.
    (tmp_path / ".sge_request").write_text("-V\n")
    yield desk
    desk.clear()


def test_a_job_that_is_warned_mid_run_queues_a_successor_which_finishes(desk):
    waiting = desk.submit("--wait", "--max-requeues", "1", fit=FILTER)
    with desk.held_mid_run():
        desk.run("qmod", "-sj", *desk.jobs("tvpdist"))
        desk.until_logged("Time is nearly up; stopping at a checkpoint")
    desk.finish(waiting)
    assert len(set(re.findall(r"Job (\d+) started", desk.logged()))) == 2
    assert "Requeue 1 of at most 1" in desk.logged() and "resuming at" in desk.logged()
    desk.assert_in_process_numbers()
    desk.until(lambda: not desk.jobs())
    desk.assert_nothing_left()


def test_a_deleted_job_stops_at_a_checkpoint_and_takes_its_workers_along(desk):
    waiting = desk.submit("--wait", fit=FILTER)
    with desk.held_mid_run():
        desk.run("qdel", *desk.jobs("tvpdist"))
        desk.until_logged("Cancelled; stopping at a checkpoint")
    desk.finish(waiting, code=75)
    assert "Requeue" not in desk.logged()
    desk.until(lambda: not desk.jobs())
    desk.assert_nothing_left()
