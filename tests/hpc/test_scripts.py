"""The job scripts of all four schedulers, read and run by bash. No scheduler is involved."""

import json
import os
import stat
import subprocess
import sys
from pathlib import Path

import dask
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tvpdist import InputError
from tvpdist.hpc.quoting import directive_path, shell_word
from tvpdist.hpc.request import Request, make_request
from tvpdist.hpc.schedulers import SCHEDULERS
from tvpdist.hpc.scripts import cleanup_script, coordinator_script, worker_script
from tvpdist.hpc.walltime import checkpoint_margin, parse_walltime

PREFIXES = {"slurm": "#SBATCH ", "pbs": "#PBS ", "sge": "#$ ", "lsf": "#BSUB "}
AWKWARD = "a b'c\"d $HOME $(touch ran) `touch ran` %j \\ é\n#SBATCH -p x\n#PBS -q x\n#$ -q x\n#BSUB -q x"
FIT = ["fit", "data.csv", "--out", "run.zarr"]


def request_for(scheduler, store="/data/run.zarr", **options):
    return make_request(scheduler, Path(store), **{"workers": 2, "max_requeues": 3} | options)


def directives(script, scheduler):
    prefix = PREFIXES[scheduler]
    return [line.removeprefix(prefix) for line in script.splitlines() if line.startswith(prefix)]


@pytest.fixture
def reporter(tmp_path):
    """Stands where a script expects Python, and records how it was called."""
    program, report = tmp_path / "a python", tmp_path / "report.json"
    code = f"import json, os, sys; json.dump([sys.argv[1:], dict(os.environ)], open({str(report)!r}, 'w'))"
    program.write_text(f'#!/bin/sh\nexec {shell_word(sys.executable)} -c {shell_word(code)} "$@"\n')
    program.chmod(0o700)

    def run(script, **environment):
        subprocess.run(["bash", "-c", script], env=os.environ | environment, cwd="/", check=True)
        return json.loads(report.read_text())

    run.program = str(program)
    return run


@pytest.mark.parametrize(
    ("scheduler", "expected"),
    [
        ("slurm", ["-p long", "-A lab", "--cpus-per-task=4", "--mem=8G", "-t 26:30:00", "--requeue"]),
        ("slurm", ["--signal=B:USR1@900", "--output=/data/run.zarr.log", "--open-mode=append"]),
        ("pbs", ["-q long", "-A lab", "-l select=1:ncpus=4:mem=8192MB", "-l walltime=26:30:00"]),
        ("sge", ["-q long", "-P lab", "-l h_rt=26:30:00", "-S /bin/bash", "-notify"]),
        ("lsf", ["-q long", '-P "lab"', "-n 4", "-M 8590", "-W 26:30"]),
    ],
)
def test_options_become_directives(scheduler, expected, configure):
    configure("lsf", lsf_units="mb")
    options = {"cores": 4, "memory": "8GiB", "walltime": "1-02:30:00", "queue": "long", "account": "lab"}
    script = coordinator_script(request_for(scheduler, **options, directives=["-x extra"]), FIT)
    assert {*expected, "-x extra"} <= set(directives(script, scheduler))


@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_awkward_names_reach_the_coordinator_as_text(scheduler, tmp_path, monkeypatch, reporter, configure):
    home = tmp_path / AWKWARD
    home.mkdir()
    monkeypatch.chdir(home)
    configure(scheduler, python=reporter.program)
    request = request_for(scheduler, AWKWARD, cores=3, setup=["export OMP_NUM_THREADS=64 SITE=set"])
    fit = ["fit", AWKWARD, "--y", AWKWARD, "--x", ""]
    script = coordinator_script(request, fit)

    arguments, environment = reporter(script, OPENBLAS_NUM_THREADS="64")
    assert arguments[:3] == ["-P", "-m", "tvpdist.hpc"]
    assert Request.from_json(arguments[3]) == request
    assert arguments[5:] == fit
    assert [environment[name] for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")] == ["3", "3"]
    assert (environment["SITE"], environment["PWD"]) == ("set", str(home))
    assert [file.name for file in home.iterdir()] == [f"{AWKWARD}.log"]
    for text in (script, worker_script(request, "tls://127.0.0.1:1"), cleanup_script(request, "7")):
        assert not any(line.endswith(" x") for line in directives(text, scheduler))


@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_a_worker_gets_its_threads_memory_scratch_and_key(scheduler, tmp_path, reporter, configure):
    scratch = tmp_path / "node disk"
    configure(scheduler, python=reporter.program, processes=2, local_directory="$NODE_DISK")
    request = request_for(scheduler, tmp_path / "it's $a run", cores=6, memory="4.1GB", interface="lo")
    request.folder.create()
    request.folder.make_keys()
    job = {SCHEDULERS[scheduler].job_id_variable: "42.server"}

    arguments, environment = reporter(
        worker_script(request, "tls://127.0.0.1:1"), NODE_DISK=str(scratch), MKL_NUM_THREADS="64", **job
    )
    last = dict(zip(arguments, arguments[1:], strict=False))
    assert (last["--name"], last["--nworkers"], last["--nthreads"]) == ("job-42", "2", "1")
    assert int(last["--memory-limit"]) == pytest.approx(2e9)
    assert (last["--protocol"], last["--tls-key"]) == ("tls", str(request.folder.private_key))
    assert (last["--interface"], last["--dashboard-address"]) == ("lo", "127.0.0.1:0")
    assert environment["MKL_NUM_THREADS"] == "3"
    assert Path(last["--local-directory"]).parent == scratch
    assert list(scratch.iterdir()) == []


@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_a_worker_that_outwaits_its_coordinator_joins_the_next(scheduler, tmp_path, reporter, configure):
    configure(scheduler, python=reporter.program)
    request = request_for(scheduler, tmp_path / "run.zarr")
    request.folder.create()
    request.folder.make_keys()
    request.folder.address_file.write_text("tls://127.0.0.1:2")
    arguments, _ = reporter(worker_script(request, "tls://127.0.0.1:1"))
    assert "tls://127.0.0.1:2" in arguments and "tls://127.0.0.1:1" not in arguments


def test_torques_resource_line_reaches_the_jobs_that_the_coordinator_submits(configure):
    configure("pbs", resource_spec="nodes=1:ppn=4,mem=16gb", queue=None)
    request = Request.from_json(request_for("pbs").to_json())
    configure("pbs", resource_spec=None, shebang="#!/bin/zsh")  # the compute node's
    with dask.config.set({"jobqueue.pbs": {}}):
        request.batch.use_settings(request.settings)
        scripts = (
            coordinator_script(request, FIT),
            worker_script(request, "tls://a:1"),
            cleanup_script(request, "7"),
        )
    assert all("-l nodes=1:ppn=4,mem=16gb" in directives(script, "pbs") for script in scripts)


@pytest.mark.parametrize(
    ("given", "limit"),
    [
        ({"SLURM_MEM_PER_CPU": "1000"}, "1900MiB"),
        ({"SLURM_MEM_PER_NODE": "12000", "SLURM_TASKS_PER_NODE": "2,4(x3),1"}, "2900MiB"),
    ],
)
def test_one_allocation_shares_out_either_kind_of_memory_request(given, limit, tmp_path):
    (tmp_path / "openssl").write_text('#!/bin/sh\necho "$MEMORY"; exit 1\n')  # the first command that it runs
    (tmp_path / "openssl").chmod(0o700)
    job = {"SLURM_JOB_ID": "1", "SLURM_CPUS_PER_TASK": "2", "PATH": f"{tmp_path}:{os.environ['PATH']}"}
    script = Path(__file__).parents[2] / "cluster" / "slurm-allocation.sh"
    done = subprocess.run([script], env=job | given, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.split()[0] == limit


def test_keys_are_private_whatever_the_umask(tmp_path):
    folder = request_for("slurm", tmp_path / "run.zarr").folder
    former = os.umask(0)
    try:
        folder.create()
        folder.make_keys()
    finally:
        os.umask(former)
    modes = [stat.S_IMODE(path.stat().st_mode) for path in (folder.path, folder.keys, folder.private_key)]
    assert modes == [0o700, 0o700, 0o600]


def test_options_override_the_configuration_and_lines_follow_it(configure):
    configure(
        "slurm",
        queue="short",
        account="lab",
        memory="2GiB",
        job_script_prologue=["module load python"],
        job_extra_directives=["--qos=low"],
        job_directives_skip=["--mem"],
    )
    script = coordinator_script(request_for("slurm", queue="long", setup=["source env"]), FIT)
    found = directives(script, "slurm")
    assert {"-p long", "-A lab", "--qos=low"} <= set(found)
    assert not [line for line in found if "--mem" in line or "short" in line]
    assert "module load python\nsource env\n" in script
    assert f'"memory": {2 * 2**30}' in script


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"queue": "a\n#SBATCH -A other"}, "queue"),
        ({"account": "two words"}, "account"),
        ({"interface": "$(id)"}, "interface"),
        ({"directives": ["--qos=a\necho"]}, "one line"),
        ({"directives": ["#SBATCH --qos=a"]}, "starts with '-'"),
        ({"memory": "plenty"}, "plenty"),
        ({"memory": "4000"}, "too little"),
        ({"walltime": "soon"}, "soon"),
        ({"walltime": "10s"}, "at least 1m"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        request_for("slurm", **options)


@pytest.mark.parametrize(
    ("text", "scheduler", "seconds"),
    [
        ("90", "slurm", 5400),
        ("90:00", "slurm", 5400),
        ("2-12", "slurm", 216000),
        ("2-00:30", "slurm", 174600),
        ("3600", "pbs", 3600),
        ("01:30", "lsf", 5400),
        ("100:00:01", "sge", 360060),
        ("1.5h", "lsf", 5400),
    ],
)
def test_wall_times_are_read_as_each_scheduler_reads_them(text, scheduler, seconds):
    assert parse_walltime(text, scheduler) == seconds
    assert 20 <= checkpoint_margin(seconds) <= seconds / 3


@given(st.text(st.characters(exclude_characters="\0", exclude_categories=["Cs"])))
def test_bash_reads_any_quoted_word_back(text):
    word = shell_word(text)
    assert "\n" not in word
    assert subprocess.check_output(["bash", "-c", f"printf %s {word}"]) == os.fsencode(text)


def test_a_path_that_a_directive_cannot_spell_is_left_out_of_it():
    assert directive_path("/a b/100%.log", "slurm") == '"/a b/100%%.log"'
    assert directive_path("/a\nb", "slurm") is None
    assert directive_path("/a b", "pbs") is None


@pytest.mark.parametrize(
    "script", sorted(Path(__file__).parents[2].glob("cluster/*.sh")), ids=lambda p: p.name
)
def test_the_shipped_scripts_are_executable_bash(script):
    assert os.access(script, os.X_OK)
    subprocess.run(["bash", "-n", script], check=True)
