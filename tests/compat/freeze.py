"""The script that wrote version1/, kept as a record: python -m tests.compat.freeze FOLDER

It runs only against the package of commit 1a401a8 (tvpdist 0.1.0), whose internals it uses to stop runs and
to check their routes, and refuses any other. The Grunfeld fixtures (finished, stopped, state and noise.json)
are older; it only computes their numbers. To freeze a later format, write another script and another folder.
"""

import getpass
import inspect
import io
import json
import lzma
import re
import shutil
import signal
import socket
import subprocess
import sys
import tarfile
import tempfile
import warnings
from contextlib import chdir
from functools import cached_property
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import click
import numpy as np
from scipy import linalg

import tvpdist
from tests.compat import cases, program, test_version1
from tests.compat.frozen import VERSION_1, Numbers, command

COMMIT = "1a401a8"

#: For each case: words of its plan, and the `algorithm` of its stopped checkpoints.
ROUTES = dict.fromkeys(cases.CASES, ("dense factor, in this process", "dense")) | {
    "stripes-filter": ("dense factor in stripes", "dense"),
    "stripes-smoother": ("dense factor in stripes", "dense"),
    "diagonal-filter": ("4 separate blocks", "dense"),
    "block-diagonal-smoother": ("2 separate blocks", "dense"),
    "partitions-filter": ("2 separate blocks", "separate"),
    "partitions-smoother": ("4 separate blocks", "separate"),
    "window-orthogonal": ("orthogonal windows", "window"),
    "window-hyperbolic": ("hyperbolic windows", "window"),
    "window-afresh": ("afresh windows", "window"),
    "factor-filter": ("2 common factors", "factor"),
    "factor-smoother": ("2 common factors", "factor"),
    "factor-window": ("2 common factors", "factor"),
}

#: Whether a checkpoint, given its position and the share of the work done, is the one to stop at.
STOPS = {
    "midway": lambda position, share: share >= 0.5 + 0.2 * (position["algorithm"] == "window"),
    "forward": lambda position, share: position["filtered"] >= 6 and "backward" not in position["rows"],
    "backward": lambda position, share: "backward" in position["rows"] and position["smoother"]["end"] <= 6,
    "reduce": lambda position, share: position["stage"] == "reduce",
    "finish": lambda position, share: position["stage"] == "finish",
}

#: The calls that take **options or **reading, and what those were.
_MEANS = ["client", "stripes", "memory", "progress"]
_READING = "missing date_order date_format decimal separator encoding sheet header_row gaps scratch"
OPTIONS = {
    **dict.fromkeys(["from_long", "from_wide", "from_formula", "from_var"], _READING.split()),
    **dict.fromkeys(["filter", "smooth", "rolling", "fit", "drop"], [*_MEANS, "store", "checkpoint_every"]),
    **dict.fromkeys(["afresh", "cov_params", "revise", "append"], _MEANS),
}


def require_release():
    package = Path(tvpdist.__file__).parent
    if subprocess.run(["git", "diff", "--quiet", COMMIT, "--", "."], cwd=package).returncode:
        sys.exit(f"{package} is not the package of commit {COMMIT}, and only that may write these files")


def pack(folder, file):
    """A tar archive without owners, times, or any name of this machine."""
    private = [
        json.dumps(socket.gethostname()),
        tempfile.gettempdir() + "/",
        sys.prefix,
        f"/{getpass.getuser()}/",
    ]
    file.parent.mkdir(exist_ok=True)
    with tarfile.open(file, "w:xz", format=tarfile.USTAR_FORMAT) as archive:
        for path in sorted(folder.rglob("*")):
            member, content = tarfile.TarInfo(path.relative_to(folder).as_posix()), b""
            if path.is_dir():
                member.type, member.mode = tarfile.DIRTYPE, 0o755
            else:
                content = path.read_bytes()
            assert not any(name.encode() in content for name in private), path
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))


def run(name, store, stop=None):
    """Run a case, with SIGUSR1 during the checkpoint `stop`. Returns its results and its last checkpoint."""
    from tvpdist.kernels import blocks
    from tvpdist.storage.checkpoints import StoredJournal

    from tvpdist import jobs
    from tvpdist.errors import Stopped

    case, commit, results, last = cases.CASES[name], StoredJournal.commit, None, {}

    def committing(journal, checkpoint):
        progress = journal._progress
        if stop and STOPS[stop](checkpoint.position, progress.done / progress.total):
            signal.raise_signal(signal.SIGUSR1)
        try:
            commit(journal, checkpoint)
        finally:
            last.update(journal.manifest)

    store.parent.mkdir()
    case.prepare(store)
    with (
        mock.patch.object(StoredJournal, "commit", committing),
        mock.patch.object(jobs, "run_job", wraps=jobs.run_job) as run_job,
        mock.patch.object(blocks, "conclude", wraps=blocks.conclude) as block,
    ):
        try:
            results = case.run(store)
        except Stopped:
            pass
        except AssertionError as error:
            if not str(error).startswith("exit code 75"):
                raise
    plan, position, (_, done, total) = run_job.call_args.args[0], last["position"], last["progress"]
    assert ROUTES[name][0] in plan.route and plan.stripes == case.options.get("stripes", 1), (name, plan)
    assert block.called == (name == "blocks-of-periods"), name
    assert (results is None) == (0 < done < total) == bool(stop), (name, stop, last["progress"])
    assert not stop or position["algorithm"] == ROUTES[name][1], (name, position)
    if position.get("smoother") and stop:
        assert position["smoother"]["form"] == ("gains" if name == "means-only" else "states"), name
    bundles = {state: len(kept) for state, kept in last["bundles"].items()}
    return results, {
        "plan": plan.route,
        "progress": last["progress"],
        "position": position,
        "bundles": bundles,
    }


def freeze_runs(out, work):
    values, checkpoints = {}, {}
    (work / "states").mkdir()
    (out / "noises").mkdir()
    for name, case in cases.CASES.items():
        for stop in (*case.stops, None):
            label = f"{name}.{stop or 'finished'}"
            results, checkpoints[label] = run(name, work / label / "run.zarr", stop)
            pack(work / label / "run.zarr", out / "runs" / f"{label}.tar.xz")
        if name in cases.STATES:
            results.state.save(work / "states" / name)
        if name in cases.NOISES:
            results.noise.save(out / "noises" / f"{name}.json")
        if name == "estimated":
            values |= cases.record(name, results.noise).values
        values |= cases.paths(name, results).values | cases.of_state(name, results.state).values
        values |= cases.derived(name, results).values
    pack(work / "states", out / "states.tar.xz")
    write_json(out / "checkpoints.json", checkpoints)
    return values


def grunfeld_numbers():
    """Those of the dense oracle of that commit, which shares no code with the package."""
    from tests import oracle

    noise, numbers = json.loads((VERSION_1 / "noise.json").read_text()), Numbers()
    drift = np.array(noise["drift"])
    drift = np.diag(drift) if drift.ndim == 1 else linalg.block_diag(*drift)
    for name in ("filter 16", "filter 20", "smooth 16", "smooth 20", "state 17"):
        job, periods = name.replace("state", "filter").split()
        y, x = test_version1.Y[: int(periods)], test_version1.X[: int(periods)]
        path = np.array(oracle.path(y, list(x.transpose(1, 0, 2)), noise["sigma"], drift, job))
        params, bse = path[:, -1] if name.startswith("state") else path
        numbers.estimates(f"grunfeld/{name}", SimpleNamespace(params=params, bse=bse))
    return numbers.values


def freeze_job(out, work):
    """The coordinator's script, with placeholders for the folder and the interpreter."""
    work.mkdir()
    cases.FIRMS.sample.to_csv(work / "long.csv", index=False)
    program.NOISE.save(work / "noise.json")
    fit = ["fit", "long.csv", *program.COLUMNS, "--noise", "noise.json", "--filter", "--out", "run.zarr"]
    flags = ["--workers", 1, "--cores", 1, "--memory", "2GB", "--walltime", "30m", "--max-requeues", 2]
    flags += ["--queue", "short", "--account", "research", "--interface", "lo"]
    flags += ["--setup", "export SITE=example", "--directive=--qos=long"]
    with chdir(work):
        script = command("submit", "slurm", *flags, "--dry-run", "--", *fit).stdout
        command(*fit)
    script = script.replace(str(work), "@FOLDER@").replace(sys.executable, "@PYTHON@")
    (out / "coordinator.sh").write_text(script)
    numbers = Numbers()
    numbers.estimates("queued", tvpdist.load(work / "run.zarr"))
    return numbers.values


def surface():
    calls, properties = (
        {name: getattr(tvpdist, name) for name in ("load", "TVPSUR", "Noise", "FactorCovariance")},
        [],
    )
    for owner in ("TVPSUR", "Noise", "FactorCovariance", "Results", "State"):
        for name, member in vars(getattr(tvpdist, owner)).items():
            if name.startswith("_"):
                continue
            if isinstance(member, property | cached_property):
                properties.append(f"{owner}.{name}")
            else:
                calls[f"{owner}.{name}"] = getattr(getattr(tvpdist, owner), name)
    commands = ("fit", "update", "show", "export", "plot", "submit")
    return {
        "names": tvpdist.__all__,
        "properties": properties,
        "calls": {name: arguments(name, call) for name, call in calls.items()},
        "flags": {
            name: list(flags(getattr(import_module(f"tvpdist.cli.{name}"), name))) for name in commands
        },
    }


def arguments(name, call):
    parameters = inspect.signature(call).parameters.values()
    keywords = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        keywords += OPTIONS[name.rpartition(".")[2]]
    return {
        "positional": [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD],
        "keywords": keywords,
        "defaults": {p.name: repr(p.default) for p in parameters if p.default is not p.empty},
    }


def flags(action):
    """Each flag of a command, with each of its choices or else a value that any type takes."""
    for option in action.params:
        if isinstance(option, click.Option):
            values = [""] if option.is_flag else getattr(option.type, "choices", ["2"])
            yield from (f"{flag} {value}".strip() for flag in option.opts for value in values)


def write_json(file, content):
    """One line for each innermost list."""
    text = json.dumps(content, indent=1)
    file.write_text(re.sub(r"\[[^][{}]*\]", lambda found: json.dumps(json.loads(found[0])), text) + "\n")


def write_npz(file, values):
    content = io.BytesIO()
    np.savez(content, **values)
    file.write_bytes(lzma.compress(content.getvalue()))


def main(out):
    require_release()
    warnings.filterwarnings("ignore", ".*not identified, so NaN")
    out.mkdir()
    with tempfile.TemporaryDirectory() as folder:
        work, numbers = Path(folder).resolve(), Numbers()
        write_npz(
            out / "runs.npz.xz", freeze_runs(out, work) | grunfeld_numbers() | freeze_job(out, work / "job")
        )
        for part in program.PARTS.values():
            (work / "part").mkdir()
            part(numbers, work / "part")
            shutil.rmtree(work / "part")
    write_npz(out / "program.npz.xz", numbers.values)
    write_json(out / "surface.json", surface())


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
