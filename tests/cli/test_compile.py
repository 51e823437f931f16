"""`tvpdist compile` leaves jobs nothing to compile, and its jobs give the same numbers when interpreted."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

from tests.compare import assert_close
from tvpdist.cli.samples import sample_jobs

AFTER_COMPILE = """
import tvpdist
from tvpdist.cli import main
from tvpdist.linalg._jit.compiled import _Kernel

main(["compile"], standalone_mode=False)
compile = _Kernel.compile
_Kernel.compile = lambda kernel, types: print("missed", kernel, types) or compile(kernel, types)
model = tvpdist.TVPSUR.from_long("examples/grunfeld.csv", "firm", "year", "invest", ["value", "capital"])
results = model.fit()
results.summary()
model.filter(results.noise, stripes=3).revise(4)
model.rolling(results.noise, 8).summary()
"""
INTERPRETED = """
import pickle, sys
from tvpdist.cli.samples import sample_jobs

sys.stdout.buffer.write(pickle.dumps({name: job() for name, job in sample_jobs().items()}))
"""


def output(program, mode):
    environment = os.environ | {"TVPDIST_COMPILE": mode}
    return subprocess.check_output(
        [sys.executable, "-c", program], env=environment, cwd=Path(__file__).parents[2]
    )


def test_other_jobs_need_no_further_code():
    said = output(AFTER_COMPILE, "always").decode()
    assert "cached under" in said and "missed" not in said


def test_interpreted_kernels_give_the_compiled_numbers():
    interpreted = pickle.loads(output(INTERPRETED, "never"))
    for name, job in sample_jobs().items():
        # A search stops within its tolerance of the optimum, wherever rounding has led it.
        tolerance = 1e-5 if "likelihood" in name else 1e-10
        for found, expected in zip(interpreted[name], job(), strict=True):
            assert_close(found, expected, tolerance, name)
