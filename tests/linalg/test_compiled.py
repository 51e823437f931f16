"""Compiled code is cached, also from a read-only install, and a first run says that it is compiling."""

import os
import subprocess
import sys

import pytest

KERNELS = """
from numba import types
from tvpdist.linalg._jit.compiled import routine

@routine(types.float64)
def scaled(value):
    return {factor} * value

@routine()
def twice(value):
    return scaled(scaled(value))
"""


@pytest.fixture
def install(tmp_path):
    (tmp_path / "install").mkdir()
    (tmp_path / "install" / "tiny.py").write_text(KERNELS.format(factor=3.0))
    return tmp_path / "install"


def run(install, mode="always", **processor):
    """What a new process computes, and whether it said that it was compiling."""
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"HOME": str(install.parent / "home"), "XDG_CACHE_HOME": str(install.parent / "home")}
    environment |= {"TVPDIST_COMPILE": mode, **processor}
    command = [sys.executable, "-B", "-c", "import tiny; print(tiny.twice(1.0))"]
    done = subprocess.run(command, cwd=install, env=environment, capture_output=True, text=True, check=True)
    return float(done.stdout), done.stderr.count("Compiling")


def make_read_only(install):
    """A file in the place of the cache's folder stops even root from writing there."""
    (install / "__pycache__").touch()


def test_only_the_first_run_after_a_change_compiles(install):
    assert [run(install), run(install)] == [(9.0, 1), (9.0, 0)]
    (install / "tiny.py").write_text(KERNELS.format(factor=4.0))
    assert run(install) == (16.0, 1)


def test_processors_that_share_a_cache_never_share_a_file(install):
    """So no order of their writes can hand one the other's instructions."""
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    assert run(install) == (9.0, 1)
    ours = {file: file.read_bytes() for file in install.rglob("*.nb*")}
    assert run(install, **generic) == (9.0, 1)
    both = {file: file.read_bytes() for file in install.rglob("*.nb*")}
    assert ours.items() <= both.items() and len(both) == 2 * len(ours) > 0
    assert run(install, **generic) == (9.0, 0)


def test_a_small_call_is_not_compiled(install):
    assert run(install, "auto") == (9.0, 0)
    assert not list(install.rglob("*.nbc"))


def test_a_read_only_install_caches_in_the_users_folder(install):
    make_read_only(install)
    assert [run(install), run(install)] == [(9.0, 1), (9.0, 0)]
    assert list((install.parent / "home").rglob("*.nbc"))


def test_kernels_run_where_nothing_can_be_written(install):
    make_read_only(install)
    (install.parent / "home").touch()
    assert run(install) == (9.0, 1)


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_what_was_compiled_into_an_image_is_used_once_that_is_read_only(install, home_is_writable):
    """Root may write anywhere, so the test by which Numba tries a folder is made to fail."""
    assert run(install) == (9.0, 1)
    denied = "__pycache__" if home_is_writable else ""
    (install / "sitecustomize.py").write_text(
        "import tempfile\n"
        "allowed = tempfile.TemporaryFile\n"
        "def refusing(*arguments, **options):\n"
        f"    if options.get('dir') and {denied!r} in str(options['dir']):\n"
        "        raise OSError(30, 'Read-only file system')\n"
        "    return allowed(*arguments, **options)\n"
        "tempfile.TemporaryFile = refusing\n"
    )
    assert run(install, PYTHONPATH=os.pathsep.join([str(install), *sys.path])) == (9.0, 0)
