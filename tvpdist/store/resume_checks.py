"""A run goes on only with the data, the prior, the noise and the job with which it began."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from tvpdist.errors import StoreError
from tvpdist.noise import Covariances, FactorCovariance, Prior
from tvpdist.panel.panel import Panel
from tvpdist.store.run import RunFolder
from tvpdist.store.tiles import difference


def refusal(run: RunFolder, what: str) -> StoreError:
    return StoreError(
        f"{run.root} holds a run {what}; choose another path, or delete that run to start again"
    )


def require_same_job(run: RunFolder, panel: Panel, prior: Prior | None, job: Mapping[str, Any]) -> None:
    if job != run.manifest["job"]:
        raise refusal(run, f"of another job ({_changes(run.manifest['job'], job)})")
    if how := difference(run.panel(lazy=True), panel):
        raise refusal(run, f"on other data ({how}; `tvpdist update` and `append` add new periods)")
    if not same_numbers(run.prior(), prior):
        raise refusal(run, "with another prior")


def require_same_noise(run: RunFolder, stored: Covariances, given: Covariances) -> None:
    for field in fields(stored):
        if not same_numbers(getattr(stored, field.name), getattr(given, field.name)):
            raise refusal(run, f"with other noise (its {field.name.partition('_')[0]} differs)")


def require_same_estimation(run: RunFolder, settings: Mapping[str, Any]) -> None:
    stored = run.manifest["noise_settings"]
    if stored is None:
        raise refusal(run, "whose noise was given, not estimated")
    if stored != settings:
        raise refusal(run, f"whose noise was estimated in another way ({_changes(stored, settings)})")


def same_numbers(one: Any, other: Any) -> bool:
    """Compare arrays, None, or objects made of these."""
    if isinstance(one, Covariances | FactorCovariance | Prior) and type(one) is type(other):
        return all(same_numbers(value, getattr(other, name)) for name, value in vars(one).items())
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return np.array_equal(one, other, equal_nan=True)
    return isinstance(one, float | None) and type(one) is type(other) and one == other


def _changes(stored: Mapping[str, Any], given: Mapping[str, Any]) -> str:
    changed = [name for name in {**stored, **given} if stored.get(name) != given.get(name)]
    return ", ".join(f"{name} was {stored.get(name)!r} and is now {given.get(name)!r}" for name in changed)
