"""The script that wrote version3/, kept as a record: python -m tests.compat.freeze_version3 FOLDER

The numbers are those of jobs in memory, which no store has touched.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.compat.freeze import pack, write_npz
from tests.compat.test_version3 import CASES, SYSTEM, filtered, night, of_run, of_state
from tvpdist import Noise


def noise_for(name):
    if name == "shared":
        return SYSTEM.model().estimate_noise(estimator="bayes", volatility=0.9)
    if name == "components":
        return Noise(np.full(8, 2.0), 0.01, persistence=0.8)
    return Noise(np.full(8, 2.0), 0.02, common_drift={"a": 0.02}, outliers=2.5)


def main(out):
    out.mkdir()
    (out / ".gitattributes").write_text("* -text\n")
    values = {}
    for name in CASES:
        with tempfile.TemporaryDirectory() as folder:
            work = Path(folder)
            noise_for(name).save(work / "noise.json")
            fresh = filtered(name, work)
            updated = fresh.append(*night(name, 0), add_equations=True)
            values |= of_run(f"{name}/fresh", fresh).values | of_run(f"{name}/stored", updated).values
            values |= of_run(f"{name}/appended", updated.append(*night(name, 1))).values
            values |= of_state(name, updated.state).values
            stored = filtered(name, work, store=work / "run").append(*night(name, 0), add_equations=True)
            stored.state.save(work / "state")
            pack(work, out / f"{name}.tar.xz")
    write_npz(out / "numbers.npz.xz", values)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
