"""What wrote second_release/, kept as a record: python -m tests.compat.freeze_second_release FOLDER

It runs only against the package of commit 9a35ea1, whose internals it uses to stop runs. The numbers are
those of jobs in memory, which no store has touched.
"""

import re
import signal
import sys
import tempfile
from contextlib import nullcontext, suppress
from pathlib import Path
from unittest import mock

import numpy as np

from tests.compat import freeze
from tests.compat import second_cases as cases
from tests.compat.cases import SIGMA, draws
from tvpdist import TVPSUR, FactorCovariance, Noise
from tvpdist.cli import main as commands
from tvpdist.errors import Stopped
from tvpdist.methods.factor.costs import Costs
from tvpdist.store.checkpoints import StoredSink
from tvpdist.store.estimates import StoredEstimates
from tvpdist.store.run import RunFolder

COMMIT = "9a35ea1"


def noises():
    drift = 0.01 + abs(draws(7, 10)) / 50
    factors = FactorCovariance(draws(3, 100, 1), 1 + abs(draws(4, 100)))
    return {
        "dense": Noise(SIGMA, drift),
        "diagonal": Noise(SIGMA.diagonal(), drift),
        "forgetting": Noise(SIGMA, 0.0, forgetting=0.95),
        "factor": Noise(factors, 0.05),
        "factor-forgetting": Noise(factors, 0.0, forgetting=0.9),
    } | {name: cases.estimated(name) for name in cases.ESTIMATES}


def stop_route(route, store, out):
    """Stop at the first checkpoint with a third of the estimates, and return its position."""
    commit, positions = StoredSink.commit, []

    def committing(sink, checkpoint):
        sink.flush()
        if np.isfinite(sink.paths["params"][...]).mean() >= 0.3:
            positions.append(checkpoint.position)
            signal.raise_signal(signal.SIGUSR1)
        commit(sink, checkpoint)

    with mock.patch.object(StoredSink, "commit", committing), suppress(Stopped):
        route.stored(store, out)
    assert not (store / "zarr.json").exists()
    return positions[-1]


def stop_estimation(stop, store):
    """End a fit just after it has stored its population, or its noise."""
    owner, name = (StoredEstimates, "save") if stop == "population" else (RunFolder, "set_noise")
    write = getattr(owner, name)

    def writing(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    with mock.patch.object(owner, name, writing), suppress(KeyboardInterrupt):
        cases.fit_stored(stop, store, estimator="bayes")
    assert not (store / "zarr.json").exists()


def surface():
    """The earlier release's, with the options, calls and commands that came since."""
    for name, options in freeze.OPTIONS.items():
        if name.startswith("from_"):
            freeze.OPTIONS[name] = [*options, "where", "periods", "storage_options"]
        elif "store" in options:
            freeze.OPTIONS[name] = [*options, "storage_options"]
    parameters = freeze.inspect.signature(TVPSUR.estimate_noise).parameters
    freeze.OPTIONS["backtest"] = [name for name in parameters if name != "self"]
    freeze.OPTIONS["sample"] = freeze.OPTIONS["append"]
    found = freeze.surface()
    for name in ("backtest", "responses", "connectedness"):
        found["flags"][name] = list(freeze.flags(commands.get_command(None, name)))
    for flags in found["flags"].values():
        flags[:] = [re.sub("^(--storage-option|--where) 2", r"\1 name=2", flag) for flag in flags]
    return found


def main(out):
    freeze.COMMIT = COMMIT
    freeze.require_release()
    (out / "noises").mkdir(parents=True)
    (out / ".gitattributes").write_text("* -text\n")
    for name, noise in noises().items():
        noise.save(out / "noises" / f"{name}.json")
    values, positions = cases.of_backtests(out).values, {}
    for name, route in cases.ROUTES.items():
        results = route.run(out)
        values |= cases.of_run(name, results).values | cases.of_state(name, results.state).values
        values |= cases.of_appended(name, results).values
        # The factor route's plan would take so short a sample as one stretch, and compress nothing midway.
        short = mock.patch.object(Costs, "stretches", return_value=[4])
        with tempfile.TemporaryDirectory() as folder, short if name == "factor-smoother" else nullcontext():
            work = Path(folder)
            route.stored(work / "finished", out).state.save(work / "state")
            positions[name] = stop_route(route, work / "stopped", out)
            freeze.pack(work, out / "runs" / f"{name}.tar.xz")
    values |= cases.of_var_reports(cases.ROUTES["moving-sigma-smoother"].run(out)).values
    for name, (system, _) in cases.ESTIMATES.items():
        values |= cases.of_estimate(name, cases.SYSTEMS[system].model().smooth(cases.estimated(name))).values
    with tempfile.TemporaryDirectory() as folder:
        for stop in cases.ESTIMATION_STOPS:
            stop_estimation(stop, Path(folder) / stop)
            values |= cases.of_estimate(stop, cases.fit_stored(stop, None, estimator="bayes")).values
        freeze.pack(Path(folder), out / "runs" / "estimation.tar.xz")
    freeze.write_npz(out / "numbers.npz.xz", values)
    freeze.write_json(out / "checkpoints.json", positions)
    freeze.write_json(out / "surface.json", surface())


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
