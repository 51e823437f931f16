"""What `tvpdist submit` checks on the login node. Nothing is submitted."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from tests.hpc.batch import CLUSTER
from tvpdist.cli import main

FIT = ["grunfeld.csv", "--entity", "firm", "--time", "year", "--y", "invest", "--out", "run.zarr"]


@pytest.fixture(autouse=True)
def login_node(tmp_path, monkeypatch):
    shutil.copy(CLUSTER.parent / "examples" / "grunfeld.csv", tmp_path)
    monkeypatch.chdir(tmp_path)


def dry_run(*arguments, scheduler="slurm"):
    return CliRunner().invoke(main, ["submit", scheduler, "--workers", "2", "--dry-run", *arguments])


@pytest.mark.parametrize("scheduler", ["slurm", "pbs", "sge", "lsf"])
def test_a_dry_run_prints_the_script_alone_and_writes_nothing(scheduler):
    result = dry_run("--", "fit", *FIT, scheduler=scheduler)
    assert result.exit_code == 0, result.output
    assert result.stdout.startswith("#!/usr/bin/env bash\n")
    assert result.stdout.endswith(f"fit {' '.join(FIT)}\n")
    assert "Plan:" in result.stderr
    assert [file.name for file in Path().iterdir()] == ["grunfeld.csv"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "-- fit"),
        (["--", "show", "run.zarr"], "-- fit"),
        (["--", "fit", *FIT, "--x", "valeu"], "valeu"),
        (["--", "fit", "absent.csv", *FIT[1:]], "absent.csv"),
        (["--", "fit", *FIT[:-2]], "--out"),
        (["--", "fit", *FIT[:-1], "."], "run"),
        (["--", "fit", *FIT, "--workers", "2"], "submit starts the cluster"),
        (["--", "fit", *FIT, "--memory", "5GB"], "that a job has"),
    ],
)
def test_faults_are_found_before_queueing(arguments, message):
    result = dry_run(*arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_the_plan_is_for_the_jobs_and_not_for_the_login_node():
    series = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 70)))
    series.add_prefix("s").rename_axis("t").to_csv("var.csv")
    fit = ["--", "fit", "var.csv", "--time", "t", "--lags", "1", "--sigma", "shrinkage", "--filter"]
    fit += ["--stripes", "2", "--out", "run.zarr"]
    refused, accepted = dry_run("--memory", "500MB", *fit), dry_run("--memory", "500GB", *fit)
    assert refused.exit_code == 2
    assert "memory" in refused.stderr
    assert accepted.exit_code == 0, accepted.output
    assert "on 2 worker" in accepted.stderr


def shipped(script, *arguments, **environment):
    environment |= {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    done = subprocess.run(
        [CLUSTER / script, *arguments], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("script", "directive"), [("slurm-elastic.sh", "#SBATCH -t 04:00:00"), ("pbs.sh", "#PBS -l walltime=04")]
)
def test_the_shipped_submissions_give_job_scripts(script, directive):
    assert directive in shipped(script, *FIT, SUBMIT_OPTIONS="--dry-run")


def test_the_shipped_script_for_an_existing_scheduler_runs(client):
    Path("noise.json").write_text(f'{{"sigma": {[100.0] * 11}, "drift": 1.0}}')
    shipped("existing-scheduler.sh", client.scheduler.address, *FIT, "--noise", "noise.json")
    assert Path("run.zarr", "params").is_dir()
