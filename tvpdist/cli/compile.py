"""tvpdist compile: fill the cache of compiled kernels ahead of the jobs that need them."""

import os
import warnings
from unittest.mock import patch

import click


@click.command(short_help="Compile the numerical kernels now, for an image or a cluster.")
def compile() -> None:
    """Compile the kernels of every kind of job for this processor, and cache them.

    The cache lies beside the package, in the user's cache folder if the package is read-only, or under
    NUMBA_CACHE_DIR if that is set.
    """
    from tvpdist.cli.samples import sample_jobs
    from tvpdist.errors import InputError
    from tvpdist.linalg._jit.cache import LINKED, cache_folder

    folder = cache_folder()
    if folder is None:
        raise InputError("there is no folder to keep compiled kernels in; point NUMBA_CACHE_DIR at one")
    with patch.dict(os.environ, TVPDIST_COMPILE="always"), warnings.catch_warnings(action="ignore"):
        for name, job in sample_jobs().items():
            click.echo(name, err=True)
            job()
    for link in list(LINKED.values()):
        link()
    click.echo(f"The kernels are compiled, and cached under {folder}")
