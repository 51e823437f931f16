"""A run goes on only with the data, the prior, the noise and the job with which it began."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from tvpdist.errors import InputError, StoreError
from tvpdist.noise import (
    FactorCovariance,
    Noise,
    Prior,
    checked,
    checked_start,
    noise_of,
    record_of,
)
from tvpdist.panel.align import is_default
from tvpdist.panel.panel import Panel
from tvpdist.panel.timeline import comparable
from tvpdist.store.run import RunFolder
from tvpdist.store.tiles import difference

#: The parts that users know by another name than the first word of ours.
_PART_NAMES = {"common_drift": "common drift", "transition": "persistence"}


def refusal(run: RunFolder, what: str) -> StoreError:
    return StoreError(
        f"{run.root} holds a run {what}; choose another path, or delete that run to start again"
    )


def require_same_job(
    run: RunFolder, panel: Panel, prior: Prior | None, begun: Mapping[str, Any], job: Mapping[str, Any]
) -> None:
    if job != begun:
        raise refusal(run, f"of another job ({_changes(begun, job)})")
    stored = run.panel(lazy=True)
    if how := difference(stored, replace(panel, time=stored.time) if _same_periods(stored, panel) else panel):
        raise refusal(run, f"on other data ({how}; `tvpdist update` and `append` add new periods)")
    if not same_numbers(run.prior(), prior):
        raise refusal(run, "with another prior")


def _same_periods(stored: Panel, given: Panel) -> bool:
    """Release 0.1.0 spelled some times otherwise, and found none in some tables that have them."""
    if len(stored) != len(given):
        return False
    if is_default(stored.time) and stored.recipe.get("time", "") is None:
        return True
    try:
        return comparable(given.time, stored.time).equals(stored.time)
    except InputError:
        return False


def require_same_noise(run: RunFolder, panel: Panel, stored: Noise, given: Noise) -> None:
    if part := other_part(panel, stored, given):
        raise refusal(run, f"with other noise (its {part} differs)")


def other_part(panel: Panel, one: Noise, other: Noise) -> str | None:
    """The first part in which two noises differ for this panel, if there is one."""
    if _constraints_checksum(one) != _constraints_checksum(other):
        return "set of constraints"
    first, second = (checked(noise, panel.layout, len(panel)) for noise in (one, other))
    for own, given in ((first, second), (first.state_equation, second.state_equation)):
        for name in (field.name for field in fields(own) if field.name != "state_equation"):
            if not same_numbers(getattr(own, name), getattr(given, name)):
                return _PART_NAMES.get(name, name.partition("_")[0])
    if not same_numbers(*(checked_start(noise, panel.layout) for noise in (one, other))):
        return "start"
    ours, theirs = map(record_of, (one, other))
    if ours.outliers != theirs.outliers or not same_numbers(ours.series_kinds, theirs.series_kinds):
        return "treatment of outliers"
    if ours.pilot and theirs.pilot:
        same = not other_part(panel, noise_of(ours.pilot), noise_of(theirs.pilot))
    else:
        same = ours.pilot is theirs.pilot
    return None if same and ours.dynamics == theirs.dynamics else "volatility"


def _constraints_checksum(noise: Noise) -> int | None:
    constraints = record_of(noise).constraints
    return constraints.checksum() if constraints else None


def require_same_estimation(run: RunFolder, settings: Mapping[str, Any]) -> None:
    stored = run.manifest["noise_settings"]
    if stored is None:
        raise refusal(run, "whose noise was given, not estimated")
    if stored != settings:
        raise refusal(run, f"whose noise was estimated in another way ({_changes(stored, settings)})")


def same_numbers(one: Any, other: Any) -> bool:
    """Compare arrays, None, or objects made of these."""
    if isinstance(one, FactorCovariance | Prior) and type(one) is type(other):
        return all(same_numbers(value, getattr(other, name)) for name, value in vars(one).items())
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return np.array_equal(one, other, equal_nan=True)
    return isinstance(one, float | bool | None) and type(one) is type(other) and one == other


def _changes(stored: Mapping[str, Any], given: Mapping[str, Any]) -> str:
    changed = [name for name in {**stored, **given} if stored.get(name) != given.get(name)]
    return ", ".join(f"{name} was {stored.get(name)!r} and is now {given.get(name)!r}" for name in changed)
