"""A researcher's folder on a cluster, and the means to watch the jobs submitted from it."""

import os
import re
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import tvpdist

#: Only a failing test waits this long.
PATIENCE_SECONDS = 300
CLUSTER = Path(__file__).parents[2] / "cluster"
#: Loaded by the fit's Dask client. So the fit cannot finish before the test has acted, however late that is.
HOLDING = """
import os, pathlib, sys, time

def dask_setup(client):
    if "fit" not in sys.argv:
        return
    from tvpdist.store.checkpoints import StoredSink

    commit, commits, hold = StoredSink.commit, [], pathlib.Path("hold")

    def holding(sink, checkpoint):
        commit(sink, checkpoint)
        commits.append(None)
        if len(commits) == 2 and hold.exists():
            hold.write_text(str(os.getpid()))
            while hold.exists():
                time.sleep(0.05)

    StoredSink.commit = holding
"""


class Desk:
    scheduler = "slurm"
    cancel_command = "scancel"

    def __init__(self, folder, slurm_conf, long=False, data="data.csv", x="x", out="run.zarr"):
        """Writes three regressions on one regressor, and their noise."""
        self.folder, self.store, self.log = folder, folder / out, folder / f"{out}.log"
        (folder / "scratch").mkdir()
        # Nothing of the developer's own cluster or configuration may reach these jobs.
        foreign = (
            "SLURM",
            "SBATCH",
            "SCANCEL",
            "SQUEUE",
            "DASK_JOBQUEUE",
            "DASK_CONFIG",
            "DASK_SCHEDULER",
            "DASK_DISTRIBUTED__COMM",
        )
        self.environment = {k: v for k, v in os.environ.items() if not k.startswith(foreign)} | {
            "SLURM_CONF": str(slurm_conf),
            "HOME": str(folder),
            "TMPDIR": str(folder / "scratch"),
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
            "INTERFACE": "lo",
        }
        values = np.random.default_rng(6).normal(size=(8 if long else 4, 4))
        self._table = pd.DataFrame(values, columns=["a", "b", "c", x]).rename_axis("t").reset_index()
        self._table.to_csv(folder / data, index=False)
        self._x, self._noise = x, tvpdist.Noise(np.eye(3) + 0.5, 0.01)
        self._noise.save(folder / "noise.json")
        self.fit = [data, "--time", "t", "--x", x, "--noise", "noise.json", "--out", out]
        self._started = []
        if long:
            (folder / "hold").touch()
            (folder / "holding.py").write_text(HOLDING)
            self.environment["DASK_DISTRIBUTED__CLIENT__PRELOAD"] = repr([str(folder / "holding.py")])

    def start(self, *command):
        process = subprocess.Popen(
            command,
            cwd=self.folder,
            env=self.environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        self._started.append(process)
        return process

    def finish(self, process, code=0):
        """What the process printed, once it has ended with `code`."""
        output, _ = process.communicate(timeout=PATIENCE_SECONDS)
        assert process.returncode == code, f"{output}\n{self.logged()}"
        return output

    def run(self, *command, code=0):
        return self.finish(self.start(*command), code)

    def submit(self, *options, fit=(), workers=1):
        command = [
            "submit",
            self.scheduler,
            "--workers",
            str(workers),
            "--memory",
            "2GB",
            "--interface",
            "lo",
        ]
        return self.start(sys.executable, "-m", "tvpdist", *command, *options, "--", "fit", *self.fit, *fit)

    def jobs(self, name=None):
        """The ids of the unfinished jobs that came from this folder."""
        lines = (line.split("|") for line in self.run("squeue", "-h", "-o", "%i|%j|%Z").splitlines())
        return [job for job, called, origin in lines if origin == str(self.folder) and name in (None, called)]

    def logged(self):
        return self.log.read_text() if self.log.exists() else ""

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not (found := condition()):
            assert time.monotonic() < deadline, self.logged()
            time.sleep(0.1)
        return found

    def until_logged(self, pattern):
        return self.until(lambda: re.search(pattern, self.logged()))

    @contextmanager
    def held_mid_run(self):
        """Wait until a `long` fit stands at its second checkpoint. It goes on afterwards."""

        def held():
            assert "The run " not in self.logged().replace("The run goes on", ""), self.logged()
            return (self.folder / "hold").read_text()

        try:
            yield psutil.Process(int(self.until(held)))
        finally:
            (self.folder / "hold").unlink()

    @contextmanager
    def long_queue(self):
        """Worker jobs that are submitted meanwhile wait in the queue, until this ends."""
        wrapper = self.folder / "bin" / "sbatch"
        wrapper.parent.mkdir()
        wrapper.write_text(
            "#!/bin/bash\n[[ $1 == */worker.sh && -e queue ]] && hold=--hold\n"
            f'exec {shutil.which("sbatch")} $hold "$@"\n'
        )
        wrapper.chmod(0o700)
        self.environment["PATH"] = f"{wrapper.parent}:{self.environment['PATH']}"
        (self.folder / "queue").touch()
        yield
        (self.folder / "queue").unlink()
        self.run("scontrol", "release", ",".join(self.jobs("tvpdist-worker")))

    def assert_in_process_numbers(self, kind="filter"):
        model = tvpdist.TVPSUR.from_wide(self._table, x=[self._x], time="t")
        expected, stored = getattr(model, kind)(self._noise), tvpdist.load(self.store)
        assert list(stored.params.columns) == list(expected.params.columns)
        assert np.isfinite(stored.params.to_numpy()[1:]).all()
        for name in ("params", "bse", "llf"):
            np.testing.assert_allclose(getattr(stored, name), getattr(expected, name), rtol=1e-9, atol=1e-9)

    def assert_nothing_left(self):
        assert self.jobs() == []
        assert list(self.folder.rglob("key.pem")) == []
        assert list(self.folder.glob("scratch/tvpdist-*")) == []

    def clear(self):
        for process in list(self._started):
            if process.returncode is None:
                process.kill()
                process.communicate()
        if jobs := self.jobs():
            self.start(self.cancel_command, *jobs).communicate()
