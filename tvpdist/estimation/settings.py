"""Checking what `estimate_noise` is asked for, before any work is done."""

from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from tvpdist.arrays import Flags
from tvpdist.errors import InputError
from tvpdist.noise.outliers import read_outliers
from tvpdist.noise.record import read_forgetting
from tvpdist.panel.layout import Layout, listed
from tvpdist.panel.panel import Panel
from tvpdist.panel.var import lag_names

SIGMAS = ("auto", "diagonal", "shrinkage", "factor", "full")
ESTIMATORS = ("ml", "bayes")
DRIFTS = ("diagonal", "scalar", "full")
#: A panel is wide, and gets a factor sigma, if it has more equations than this and than periods.
_WIDE = 50
#: With more equations than this it is wide however long it is.
_ALWAYS_WIDE = 500


class Choices(NamedTuple):
    """The settings, with their defaults resolved. A decay of None is to be chosen, and 1 is constant."""

    #: The kind of sigma, never "auto".
    sigma: str
    bayes: bool
    volatility: float | None
    correlation_decay: float | None
    #: Takes the place of the drift, unless it is None.
    forgetting: float | None
    #: The number of standard deviations beyond which a value loses weight; None if none does.
    outliers: float | None
    #: Whether to find what the equations share. Those of a VAR are not alike, and share nothing.
    shared: bool
    #: Whether error variances are drawn towards each other. A VAR's series each have a unit of their own,
    #: so there only the estimator of format 2 does that, which has neither shared parts nor weights.
    pools_variances: bool


def choices_for(panel: Panel, settings: Mapping[str, Any]) -> Choices:
    """Refuse settings that cannot work together. Those that are absent have their defaults."""
    sigma = settings["sigma"]
    drift = settings["drift"]
    count = len(panel.layout.equations)
    estimator = settings.get("estimator", "ml")
    check_choice("estimator", estimator, ESTIMATORS)
    bayes = estimator == "bayes"
    for name, value in (("sigma", sigma), ("drift", drift)):
        if isinstance(value, str) and value == "full":
            _check_full(name, bayes, panel.layout)
    kind = sigma_kind(sigma, settings["factors"], count, len(panel))
    check_choice("drift", drift, DRIFTS)
    dense = kind in ("shrinkage", "full")
    dense_bayes_var = bayes and dense and panel.lags > 0
    correlation_decay = _decay("correlation_decay", settings.get("correlation_decay"), dense_bayes_var)
    if count == 1:
        correlation_decay = 1.0
    elif correlation_decay != 1 and not dense:
        raise InputError(
            f"correlation_decay needs a dense sigma, and this one is {kind!r}; pass sigma='shrinkage'"
        )
    volatility = _decay("volatility", settings.get("volatility"), bayes)
    forgetting = _forgetting(settings, kind)
    if forgetting is not None and panel.layout.components.has_transition:
        raise InputError("forgetting cannot be combined with a trend or mean reversion; leave forgetting out")
    shared = _shared(settings) and not panel.lags
    outliers = _outliers(settings)
    pools_variances = not panel.lags or (outliers is None and not _shared(settings))
    return Choices(kind, bayes, volatility, correlation_decay, forgetting, outliers, shared, pools_variances)


def _check_full(name: str, bayes: bool, layout: Layout) -> None:
    if bayes:
        raise InputError(
            f"{name}='full' is found by maximum likelihood; use estimator='ml', or leave {name} out"
        )
    if layout.components:
        raise InputError(
            f"{name}='full' cannot be estimated with a trend, seasons or mean reversion; leave {name} out"
        )


def _shared(settings: Mapping[str, Any]) -> bool:
    given = settings.get("shared")
    bayes = settings.get("estimator") == "bayes"
    if given is None:
        return bayes
    if isinstance(given, bool | np.bool_) and not given:
        return False
    if not isinstance(given, str) or given != "auto":
        raise InputError(f"shared must be 'auto' or False; got {given!r:.60}")
    if not bayes:
        raise InputError("only estimator='bayes' finds what equations share; use it, or leave shared out")
    return True


def _outliers(settings: Mapping[str, Any]) -> float | None:
    given = settings.get("outliers")
    if given is None:
        given = "auto" if settings.get("estimator") == "bayes" else False
    return read_outliers(given)


def _forgetting(settings: Mapping[str, Any], kind: str) -> float | None:
    if settings.get("forgetting") is None:
        return None
    forgetting = read_forgetting(settings["forgetting"])
    if settings["drift"] != "diagonal" or settings.get("constant"):
        raise InputError(
            "forgetting takes the place of every coefficient's drift; leave drift and constant out"
        )
    if kind == "full":
        raise InputError(
            "sigma='full' is found together with the drift; with forgetting use sigma='shrinkage'"
        )
    return forgetting


def recorded(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings as a store keeps them: those that format 1 lacked are left out if they change nothing."""
    bayes = settings.get("estimator") == "bayes"
    defaults = {
        "estimator": ("ml",),
        "volatility": (None, "auto" if bayes else "constant"),
        "correlation_decay": (None,),
        "forgetting": (None,),
        "outliers": (None,),
        "shared": (False,),
    }
    shared = "auto" if _shared(settings) else False
    settings = {**settings, "outliers": _outliers(settings), "shared": shared}
    return {
        name: value for name, value in settings.items() if name not in defaults or value not in defaults[name]
    }


def _decay(name: str, value: Any, automatic: bool) -> float | None:
    """None if it is to be chosen, and 1 for a constant. `automatic` says which of the two is the default."""
    if value is None:
        return None if automatic else 1.0
    if isinstance(value, str) and value in ("auto", "constant"):
        return None if value == "auto" else 1.0
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= 1:
        raise InputError(
            f"{name} must be 'auto', 'constant' or a decay in (0, 1], such as 0.96; got {value!r:.60}"
        )
    return float(value)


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
    A season's name stands for all its waves, and "lags" for a VAR's. The means that coefficients revert to
    never drift.
    """
    if constant is None or isinstance(constant, str) or not isinstance(constant, Iterable):
        constant = () if constant is None else (constant,)
    drifting = np.ones(layout.offsets[-1], bool)
    names = []
    if layout.components.reverting:
        drifting[layout.places.means] = False
    for entry in constant:
        pair = isinstance(entry, tuple | list) and len(entry) == 2
        name = entry[1] if pair else entry
        among = slice(None)
        if pair:
            equation = layout.position(entry[0])
            among = slice(layout.offsets[equation], layout.offsets[equation + 1])
        known = layout.columns.levels[1]
        codes = layout.columns.codes[1][among]
        spellings = [str(name), *layout.components.waves_named(name)]
        if name == "lags":
            spellings += lag_names(layout)
        chosen = np.array([str(label) in spellings for label in known])[codes]
        if not chosen.any():
            raise InputError(
                f"constant names {entry!r}, but the regressors are {listed(known[np.unique(codes)])}"
            )
        drifting[among] &= ~chosen
        names.append(f"{entry[0]}: {name}" if pair else str(name))
    return drifting, tuple(names)
