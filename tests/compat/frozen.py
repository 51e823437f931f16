"""Reading the frozen files, comparing numbers with them, and running the command line."""

import io
import json
import lzma
import runpy
import sys
import tarfile
from contextlib import redirect_stderr, redirect_stdout
from functools import cache
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

VERSION_1 = Path(__file__).parent / "version1"
VERSION_2 = Path(__file__).parent / "version2"
VERSION_3 = Path(__file__).parent / "version3"
SECOND_RELEASE = Path(__file__).parent / "second_release"

#: In standard errors.
TOLERANCE = 1e-8
#: Of a wider table, so many evenly spaced columns are frozen.
_MOST_COLUMNS = 9


def unpack(name, folder, version=VERSION_1):
    """Write the version's NAME.tar.xz to `folder`, and return that."""
    with tarfile.open(version / f"{name}.tar.xz") as archive:
        for member in archive:
            path = folder / member.name
            (path if member.isdir() else path.parent).mkdir(parents=True, exist_ok=True)
            if member.isfile():
                path.write_bytes(archive.extractfile(member).read())
    return folder


@cache
def document(name, version=VERSION_1):
    return json.loads((version / f"{name}.json").read_text())


@cache
def arrays(name, version=VERSION_1):
    """Those of NAME.npz.xz. Many routes share their numbers, so the file is packed as a whole."""
    with np.load(io.BytesIO(lzma.decompress((version / f"{name}.npz.xz").read_bytes()))) as file:
        return dict(file)


class Numbers:
    """Named values, each with the unit in which a difference from the frozen one is measured."""

    def __init__(self):
        self.values, self._allowed = {}, {}

    def add(self, name, value, unit=1.0, tolerance=TOLERANCE):
        assert name not in self.values, name
        value = np.asarray(value, float)
        self.values[name] = _thinned(value)
        self._allowed[name] = tolerance * _thinned(np.broadcast_to(np.asarray(unit, float), value.shape))

    def text(self, name, value):
        assert name not in self.values, name
        self.values[name] = np.array(str(value).encode())

    def labels(self, name, table):
        axes = (_thinned(np.array([str(label) for label in axis])) for axis in table.axes)
        self.text(name, "\n".join(" ".join(axis) for axis in axes))

    def estimates(self, name, source, unit=None, tolerance=TOLERANCE):
        """`unit` stands in for the standard errors of a run that has none."""
        unit = source.bse if unit is None else unit
        self.add(f"{name}/estimates", [source.params, source.bse], unit, tolerance)

    def results(self, name, results, unit=None, tolerance=TOLERANCE):
        """Every path. The errors of all systems here have standard deviations near 1, or above."""
        self.estimates(name, results, unit, tolerance)
        self.labels(f"{name}/labels", results.params)
        errors, standardised = results.forecasts_error, results.standardized_forecasts_error
        self.add(f"{name}/fit", [results.fittedvalues, results.resid], 1.0, tolerance)
        deviations = np.fmax(np.asarray(errors / standardised), 1.0)
        self.add(f"{name}/errors", [errors, standardised], [deviations, np.ones(errors.shape)], tolerance)
        self.add(f"{name}/llf", np.r_[results.llf_obs, results.llf][:, None], 10.0, tolerance)

    def covariance(self, name, matrix, tolerance=TOLERANCE):
        matrix = _thinned(_thinned(np.asarray(matrix)).T)
        deviations = np.sqrt(matrix.diagonal())
        self.add(name, matrix, np.outer(deviations, deviations), tolerance)

    def forecast(self, name, forecast):
        self.add(name, [forecast.mean, forecast.se], forecast.se)
        self.labels(f"{name}/labels", forecast.mean)

    def assert_frozen(self, file, prefix="", version=VERSION_1):
        """These are all the values in the frozen file whose names have this prefix, and agree with them."""
        frozen = {name: value for name, value in arrays(file, version).items() if name.startswith(prefix)}
        ours = {name: value for name, value in self.values.items() if name.startswith(prefix)}
        assert ours and ours.keys() == frozen.keys()
        for name, value in ours.items():
            expected = frozen[name]
            if name not in self._allowed:
                assert value.item().decode() == expected.item().decode(), name
                continue
            assert value.shape == expected.shape, name
            np.testing.assert_array_equal(np.isnan(value), np.isnan(expected), f"{name}: where it is NaN")
            known = ~np.isnan(expected)
            excess, allowed = abs(value - expected)[known], self._allowed[name][known]
            assert np.isfinite(allowed).all(), name
            assert (excess <= allowed).all(), f"{name} is off by up to {excess.max():.3g}"


def _thinned(array):
    if array.ndim == 0 or array.shape[-1] <= _MOST_COLUMNS:
        return array
    return array[..., np.arange(_MOST_COLUMNS) * (array.shape[-1] - 1) // (_MOST_COLUMNS - 1)]


class Outcome(NamedTuple):
    stdout: str
    stderr: str


def command(*words, code=0):
    """Run `python -m tvpdist WORDS` in this process, and check its exit code."""
    stdout, stderr, ended = io.StringIO(), io.StringIO(), 0
    with (
        mock.patch.object(sys, "argv", ["tvpdist", *map(str, words)]),
        redirect_stdout(stdout),
        redirect_stderr(stderr),
    ):
        try:
            runpy.run_module("tvpdist", run_name="__main__")
        except SystemExit as end:
            ended = end.code or 0
    assert ended == code, f"exit code {ended}: {stderr.getvalue()}"
    return Outcome(stdout.getvalue(), stderr.getvalue())
