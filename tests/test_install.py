"""A built package holds all that it needs, and runs outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import xarray

ROOT = Path(__file__).parents[1]


def test_a_wheel_runs_the_main_job_elsewhere(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "tvpdist", source / "tvpdist", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    install = ["pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "--target", site, source]
    subprocess.run([sys.executable, "-m", *install], check=True, capture_output=True)
    modules = [{path.relative_to(top) for path in top.glob("tvpdist/**/*.py")} for top in (site, source)]
    assert modules[0] == modules[1]

    fresh = {"PYTHONPATH": str(site), "NUMBA_CACHE_DIR": str(tmp_path / "cache"), "TVPDIST_COMPILE": "auto"}
    elsewhere = {"cwd": tmp_path, "env": os.environ | fresh, "capture_output": True}
    home = subprocess.check_output(
        [sys.executable, "-c", "import tvpdist; print(tvpdist.__file__)"], cwd=tmp_path, env=elsewhere["env"]
    )
    assert home.decode().startswith(str(site))
    fit = ["fit", ROOT / "examples/grunfeld.csv", "--entity=firm", "--time=year", "--y=invest", "--x=value"]
    done = subprocess.run([site / "bin/tvpdist", *fit, "--out=run.zarr"], **elsewhere)
    assert done.returncode == 0, done.stderr
    assert xarray.open_zarr(tmp_path / "run.zarr").params.shape == (20, 22)
    assert not list(tmp_path.rglob("*.nbc")), "so small a job compiles nothing"
