"""Exact estimation of large systems of regressions whose coefficients drift over time."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tvpdist.errors import InputError, StoreError

if TYPE_CHECKING:
    from tvpdist.model import TVPSUR
    from tvpdist.noise import FactorCovariance, Noise
    from tvpdist.results import Results, load
    from tvpdist.state import State

__version__ = "0.2.0"
__all__ = ["TVPSUR", "FactorCovariance", "InputError", "Noise", "Results", "State", "StoreError", "load"]

# Imported on first use, so that `tvpdist --help` does not wait for NumPy, pandas and Numba.
_HOMES = {
    "TVPSUR": "model",
    "FactorCovariance": "noise",
    "Noise": "noise",
    "Results": "results",
    "load": "results",
    "State": "state",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tvpdist' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"tvpdist.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
