"""The hand-written vector code is right at the width that this processor would not choose."""

import os
import subprocess
import sys
from pathlib import Path

from tvpdist.linalg._jit.cache import LANES

PROGRAM = """
import numpy as np
from tvpdist.linalg._jit.cache import LANES
from tvpdist.linalg.householder import rq_update, scratch_for

rng = np.random.default_rng(0)
for rows, columns in [(3, 2), (13, 7), (70, 45)]:
    u, e = np.triu(rng.normal(size=(rows, rows))), rng.normal(size=(rows, columns))
    expected = u @ u.T + e @ e.T
    rq_update(u, e, e, np.empty(rows), np.empty((rows, 2), np.int64), np.empty(0), scratch_for(rows))
    np.testing.assert_allclose(u @ u.T, expected, atol=1e-11)

import tvpdist

x, y = rng.normal(size=(30, 3)), rng.normal(size=(30, 2))
results = tvpdist.TVPSUR(y, x).filter(tvpdist.Noise([[1.0, 0.5], [0.5, 1.0]], 0.0))
np.testing.assert_allclose(results.params.iloc[-1], np.linalg.lstsq(x, y)[0].T.ravel(), atol=1e-12)
np.testing.assert_allclose(results.bse.iloc[-1], np.tile(np.linalg.inv(x.T @ x).diagonal() ** 0.5, 2))
print(LANES)
"""


def test_the_other_vector_width_gives_least_squares(tmp_path):
    other = str(12 - LANES)
    environment = {"NUMBA_CACHE_DIR": str(tmp_path)} | os.environ | {"TVPDIST_SIMD_LANES": other}
    root = Path(__file__).parents[2]
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], cwd=root, env=environment, capture_output=True, text=True
    )
    assert done.stdout.strip() == other, done.stderr
