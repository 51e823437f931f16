"""The script that wrote version2/, kept as a record: python -m tests.compat.freeze_version2 FOLDER

The numbers are those of jobs in memory, which no store has touched.
"""

import json
import signal
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import pandas as pd

from tests.compat.cases import draws
from tests.compat.freeze import pack, write_npz
from tests.compat.test_version2 import CASES, of_appended, of_results, of_state, smoothed
from tvpdist import FactorCovariance, Noise
from tvpdist.errors import Stopped
from tvpdist.store.checkpoints import StoredSink


def noise_for(name):
    model = CASES[name][0].model()
    if name == "factor":
        return Noise(FactorCovariance(draws(3, 90, 2), 1 + abs(draws(4, 90))), 0.05)
    options = {"forgetting": 0.9} if name == "forgetting" else {"correlation_decay": 0.95}
    return model.estimate_noise(estimator="bayes", volatility=0.9, **options)


def stop_midway(name, out, store):
    """Stop at the first checkpoint with some smoothed estimates, and return its position."""
    commit, positions = StoredSink.commit, []

    def committing(sink, checkpoint):
        if pd.notna(sink.paths["params"][...]).any():
            positions.append(checkpoint.position)
            signal.raise_signal(signal.SIGUSR1)
        commit(sink, checkpoint)

    with mock.patch.object(StoredSink, "commit", committing), suppress(Stopped):
        smoothed(name, out, store=store, checkpoint_every=4)
    return positions[-1]


def main(out):
    out.mkdir()
    (out / ".gitattributes").write_text("* -text\n")
    values = {}
    for name in CASES:
        noise_for(name).save(out / f"{name}.json")
        results = smoothed(name, out)
        values |= of_results(name, results).values | of_appended(name, results).values
        values |= of_state(name, results.state).values
        with tempfile.TemporaryDirectory() as folder:
            work = Path(folder)
            smoothed(name, out, store=work / "finished").state.save(work / "state")
            position = stop_midway(name, out, work / "stopped")
            assert not (work / "stopped" / "zarr.json").exists(), name
            assert position["algorithm"] == ("factor" if name == "factor" else "dense"), name
            print(name, json.dumps(position))
            pack(work, out / f"{name}.tar.xz")
    write_npz(out / "numbers.npz.xz", values)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
