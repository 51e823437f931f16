"""Imported by the fork server: loads the modules and the compiled code that the commands will need."""

import gc
import tempfile
from pathlib import Path

import s3fs  # noqa: F401

import tvpdist.parallel.dask.executor  # noqa: F401
from tests.store import system
from tests.store.processes import tvpdist_here

for job in system.JOBS:
    with tempfile.TemporaryDirectory() as folder:
        words = system.fit_command(Path(folder), job, 20)
        tvpdist_here(*words)
        tvpdist_here("update", words[-1], system.write_table(Path(folder, "new.csv"), slice(20, None)))
gc.freeze()
