"""Checking what `estimate_noise` is asked for, before any work is done."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

from tvpdist.arrays import Flags
from tvpdist.errors import InputError
from tvpdist.panel.layout import Layout, listed

SIGMAS = ("auto", "diagonal", "shrinkage", "factor", "full")
DRIFTS = ("diagonal", "scalar", "full")
# A panel is wide with more equations than periods, once it has the first many; and always with the second.
_WIDE, _ALWAYS_WIDE = 50, 500


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {listed(choices)}; got {value!r:.60}")


def sigma_kind(sigma: str, factors: int | None, equations: int, periods: int) -> str:
    """The kind of sigma that these settings give: "auto" is resolved, and what cannot work is refused."""
    check_choice("sigma", sigma, SIGMAS)
    if factors is not None:
        if sigma not in ("auto", "factor"):
            raise InputError(f"factors= goes with sigma='factor', not with sigma={sigma!r}")
        if isinstance(factors, bool) or not isinstance(factors, Integral) or factors < 1:
            raise InputError(f"factors must be a whole number, 1 or more; got {factors!r}")
        if factors >= min(equations, periods):
            raise InputError(
                f"factors must be fewer than both the {equations} equations and the {periods} periods; "
                f"got {factors}"
            )
        return "factor"
    if sigma == "full" and equations > 1 and equations >= periods:
        raise unbounded(f"there are {equations} equations and only {periods} periods")
    if sigma != "auto":
        return sigma
    if equations > min(max(periods, _WIDE), _ALWAYS_WIDE):
        return "factor"
    return "shrinkage" if equations > 1 else "diagonal"


def unbounded(reason: str) -> InputError:
    return InputError(
        f"with sigma='full' the likelihood is unbounded: {reason}; use sigma='shrinkage' or sigma='factor'"
    )


def drifting_columns(layout: Layout, constant: Any) -> tuple[Flags, tuple[str, ...]]:
    """Which of the K coefficients may drift, and the names of the others.

    `constant` holds names of regressors, for every equation that has them, and (equation, regressor) pairs.
    """
    if constant is None or isinstance(constant, str) or not isinstance(constant, Iterable):
        constant = () if constant is None else (constant,)
    drifting, names = np.ones(layout.offsets[-1], bool), []
    for entry in constant:
        pair = isinstance(entry, tuple | list) and len(entry) == 2
        name, among = entry[1] if pair else entry, slice(None)
        if pair:
            place = layout.position(entry[0])
            among = slice(*layout.offsets[place : place + 2])
        known, codes = layout.columns.levels[1], layout.columns.codes[1][among]
        chosen = np.array([str(label) == str(name) for label in known])[codes]
        if not chosen.any():
            raise InputError(
                f"constant names {entry!r}, but the regressors are {listed(known[np.unique(codes)])}"
            )
        drifting[among] &= ~chosen
        names.append(f"{entry[0]}: {name}" if pair else str(name))
    return drifting, tuple(names)
