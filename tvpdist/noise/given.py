"""The noise as a user states it, before it meets a model."""

import copy
import os
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats
from tvpdist.docstrings import documented
from tvpdist.errors import InputError
from tvpdist.locations import StorageOptions, locate
from tvpdist.noise import files
from tvpdist.noise.factors import FactorCovariance, error_variances
from tvpdist.noise.forms import Blocks, read_blocks
from tvpdist.noise.labelling import labelled, ratios_by_equation
from tvpdist.noise.learnt import Dynamics, LearntStart
from tvpdist.noise.matrices import numbers
from tvpdist.noise.names import Names, scale_in_order
from tvpdist.noise.record import Estimation
from tvpdist.panel.align import is_default, positions
from tvpdist.panel.layout import Layout
from tvpdist.panel.panel import Panel
from tvpdist.panel.timeline import time_text
from tvpdist.readers.scales import on_panel, split_scale

_PILOT = ("sigma", "drift", "start")


class Noise:
    """The covariances of the errors and of the coefficients' steps.

    Parameters
    ----------
    sigma : (G, G) array, G variances or FactorCovariance
        The errors' covariance.
    drift : list of G matrices (k_i, k_i), K variances, one number or a (K, K) matrix
        The covariance of the coefficients' steps.
    scale : (T, G) or (T,) array, optional
        Multiplies the errors' standard deviations, period by period. If it has dates, it is aligned by them.
    forgetting : float, optional
        λ in (0, 1], in place of `drift`, which must then be 0. Each period the coefficients' covariance
        is divided by λ, so data that are n periods old have the weight λⁿ.
    """

    def __init__(self, sigma: Any, drift: Any, scale: Any = None, *, forgetting: float | None = None) -> None:
        #: The labels of the scale's rows, until `on_periods` has put them in a model's order.
        scale, self._scale_rows = split_scale(scale)
        sigma, drift, scale, self._names = labelled(sigma, drift, scale)
        #: The ratios of `relative`, if only the model's order can tell which variance each goes with.
        self._ratios: list[Floats] | None = None
        self._sigma = _read_sigma(sigma)
        self._drift = read_blocks(drift, "drift")
        self._scale = None if scale is None else _read_scale(scale, self._scale_rows is not None)
        self._forgetting = None if forgetting is None else read_forgetting(forgetting)
        if forgetting is not None and any(np.any(block) for block in _as_list(self._drift)):
            raise InputError("forgetting takes the place of drift; give Noise(sigma, 0.0, forgetting=...)")
        #: The drift holds one variance for each equation, however many coefficients that has.
        self._by_equation = False
        self._estimation: Estimation | None = None
        #: Serves where the model has no prior.
        self._start: LearntStart | None = None
        self._dynamics = Dynamics()
        #: The noise by which the errors are followed, if it is not this one.
        self._pilot: Noise | None = None

    @property
    def sigma(self) -> Floats | FactorCovariance:
        """The errors' covariance, in the form in which it was given."""
        return self._sigma

    @property
    def drift(self) -> float | Floats | list[Floats]:
        """The covariance of the coefficients' steps, in the form in which it was given."""
        if isinstance(self._drift, list) or self._drift.ndim == 3:
            return list(self._drift)
        return float(self._drift) if self._drift.ndim == 0 else self._drift

    @property
    def scale(self) -> Floats | None:
        """The multipliers of the errors' standard deviations, if any."""
        return self._scale

    @property
    def forgetting(self) -> float | None:
        """The forgetting factor, or None if the coefficients move by `drift`."""
        return self._forgetting

    @property
    def estimation(self) -> Estimation | None:
        """How `estimate_noise` obtained this noise; None if it was given."""
        return self._estimation

    @classmethod
    def relative(cls, sigma: Any, ratios: Any, scale: Any = None) -> "Noise":
        """The paper's form: equation i's drift is sigma[i, i] * ratios[i].

        Parameters
        ----------
        sigma : (G, G) array, G variances or FactorCovariance
            The errors' covariance.
        ratios : number or list of G
            Each is a (k_i, k_i) matrix, k_i numbers for its diagonal, or one number for all of that.
        scale : (T, G) or (T,) array, optional
            Multiplies the errors' standard deviations, period by period.

        Returns
        -------
        Noise
        """
        named = cls(sigma, 0.0, scale)
        variances = error_variances(named.sigma)
        blocks, names = ratios_by_equation(ratios, named._names, len(variances))
        noise = named._with_ratios(variances, blocks)
        if "drift" in names.parts and "sigma" not in names.parts:
            noise._ratios = blocks
        noise._names = names
        return noise

    @documented
    def save(self, path: str | os.PathLike[str], storage_options: StorageOptions = None) -> None:
        """Write a JSON file, which `Noise.load` and `tvpdist fit --noise` read.

        Parameters
        ----------
        path : path or address
            The file to write.
        $storage
        """
        files.write(locate(path, storage_options), self._to_json())

    @classmethod
    @documented
    def load(cls, path: str | os.PathLike[str], storage_options: StorageOptions = None) -> "Noise":
        """Read a noise file.

        Parameters
        ----------
        path : path or address
            A file that `save` wrote, or one like it.
        $storage

        Returns
        -------
        Noise
        """
        file = locate(path, storage_options)
        document = files.read(file)
        try:
            return cls._from_json(document)
        except InputError as error:
            raise InputError(f"noise file {file}: {error}") from None

    def __repr__(self) -> str:
        sigma = self._sigma if isinstance(self._sigma, FactorCovariance) else f"shape {self._sigma.shape}"
        drift = self.drift
        form = f"{len(drift)} blocks" if isinstance(drift, list) else drift
        form = f"shape {drift.shape}" if isinstance(drift, np.ndarray) else form
        form = f"drift {form}" if self._forgetting is None else f"forgetting {self._forgetting:g}"
        origin = "given" if self._estimation is None else self._estimation.method
        return f"<Noise: sigma {sigma}, {form}{', scaled' * (self._scale is not None)}; {origin}>"

    @classmethod
    def _estimated(cls, sigma: Any, drift: Blocks, names: Names) -> "Noise":
        noise = cls(sigma, drift)
        noise._names = names
        return noise

    def _like(self, sigma: Any, drift: Blocks) -> "Noise":
        """Other numbers under the same names."""
        return self._estimated(sigma, drift, self._names)

    def _with_scale(self, scale: Any) -> "Noise":
        """The same noise for other periods. `scale` has its columns in this noise's order."""
        noise = object.__new__(type(self))
        vars(noise).update(vars(self), _scale=None if scale is None else _read_scale(scale), _scale_rows=None)
        return noise

    def _with_ordered_scale(self, scale: Any, layout: Layout) -> "Noise":
        """The same, for a `scale` whose columns are the equations of `layout`."""
        noise = self._with_scale(scale)
        if "scale" in self._names.parts:
            noise._names = replace(self._names, parts={**self._names.parts, "scale": layout.equations})
        return noise

    def _with_ratios(self, variances: Floats, ratios: list[Floats]) -> "Noise":
        noise = copy.copy(self)
        scaled = [variance * ratio for variance, ratio in zip(variances, ratios, strict=True)]
        noise._drift = read_blocks(
            [np.diag(block) if block.ndim == 1 else block for block in scaled], "drift"
        )
        noise._by_equation = all(block.ndim == 0 for block in scaled)
        return noise

    def _to_json(self) -> dict[str, Any]:
        sigma = self._sigma
        optional = {
            "drift_by_equation": self._by_equation or None,
            "scale": None if self._scale is None else self._scale.tolist(),
            "scale_times": _times_to_json(self._scale_rows),
            "forgetting": self._forgetting,
            "equations": self._names.equations,
            "regressors": self._names.regressors,
            "estimation": self._estimation and self._estimation._to_json(),
            "start": self._start
            and {"mean": self._start.mean.tolist(), "covariance": _lists(self._start.covariance)},
            "dynamics": self._dynamics.to_json() if self._dynamics.moving else None,
            "pilot": self._pilot
            and {key: value for key, value in self._pilot._to_json().items() if key in _PILOT},
        }
        return {
            "version": files.VERSION,
            "sigma": {"loadings": sigma.loadings.tolist(), "specific": sigma.specific.tolist()}
            if isinstance(sigma, FactorCovariance)
            else sigma.tolist(),
            "drift": _lists(self._drift),
        } | {key: value for key, value in optional.items() if value is not None}

    @classmethod
    def _from_json(cls, document: Any) -> "Noise":
        files.check_keys(document)
        sigma = document["sigma"]
        if isinstance(sigma, Mapping) and set(sigma) == {"loadings", "specific"}:
            sigma = FactorCovariance(**sigma)
        noise = cls(sigma, document["drift"], document.get("scale"), forgetting=document.get("forgetting"))
        if (times := document.get("scale_times")) is not None:
            if not isinstance(times, list) or noise._scale is None or len(times) != len(noise._scale):
                raise InputError("'scale_times' must be a list with one time for each row of 'scale'")
            noise._scale_rows = pd.Index(times)
        noise._by_equation = bool(document.get("drift_by_equation"))
        noise._names = noise._names.completed(document.get("equations"), document.get("regressors"))
        if document.get("start") is not None:
            noise._start = LearntStart.from_json(document["start"])
        if document.get("dynamics") is not None:
            noise._dynamics = Dynamics.from_json(document["dynamics"])
        if (pilot := document.get("pilot")) is not None:
            if not isinstance(pilot, Mapping) or set(pilot) != set(_PILOT):
                raise InputError(f"'pilot' must have the keys {', '.join(_PILOT)}; got {pilot!r:.60}")
            noise._pilot = noise._like(pilot["sigma"], pilot["drift"])
            noise._pilot._start = LearntStart.from_json(pilot["start"])
        if document.get("estimation") is not None:
            try:
                noise._estimation = Estimation._from_json(document["estimation"])
            except (TypeError, AttributeError):
                raise InputError("'estimation' is not a record that tvpdist wrote; remove the key") from None
        return noise


def on_periods(noise: Noise, panel: Panel) -> Noise:
    """The noise with the rows of its scale in the order of the panel's periods."""
    if noise._ratios is not None:
        order = positions(noise._names.parts["drift"], panel.layout.equations, "ratios")
        if order is not None:
            noise = noise._with_ratios(error_variances(noise.sigma)[np.argsort(order)], noise._ratios)
    if noise.scale is None:
        return noise
    scale = on_panel(scale_in_order(noise, panel.layout), noise._scale_rows, panel)
    return noise if noise._scale_rows is None else noise._with_ordered_scale(scale, panel.layout)


def extended(noise: Noise, scale: Any, periods: int, layout: Layout | None = None) -> Noise:
    """`noise` for its sample and `periods` more, whose errors have this `scale`, in the order of `layout`."""
    if noise.scale is None and scale is None:
        return noise
    if noise.scale is None:
        raise InputError("the run's noise has no scale, so the new periods cannot have one")
    if scale is None:
        raise InputError(f"the run's noise has a scale; give scale= for the {periods} new periods too")
    if layout is not None and "scale" in noise._names.parts:
        noise = noise._with_ordered_scale(scale_in_order(noise, layout), layout)
    assert noise.scale is not None
    count = noise.sigma.shape[0] if layout is None else len(layout.equations)
    later = _read_scale(np.full(periods, scale) if np.isscalar(scale) else scale)
    count = noise.scale.shape[1] if noise.scale.ndim == 2 else count
    if later.shape not in ((periods,), (periods, count)):
        raise InputError(f"scale must have shape {(periods, count)} or {(periods,)}; got shape {later.shape}")
    parts = [noise.scale, later]
    if noise.scale.ndim != later.ndim:
        parts = [np.broadcast_to(part.reshape(len(part), -1), (len(part), count)) for part in parts]
    return noise._with_scale(np.concatenate(parts))


def _times_to_json(labels: pd.Index | None) -> list[Any] | None:
    if labels is None or is_default(labels):
        return None
    if isinstance(labels, pd.PeriodIndex) and labels.freqstr[0] not in "YQM":
        labels = labels.to_timestamp()
    if isinstance(labels, pd.PeriodIndex) and labels.freqstr not in ("Y-DEC", "Q-DEC", "M"):
        labels = labels.to_timestamp(how="end").normalize()
    return labels.tolist() if labels.dtype.kind in "iuf" else list(map(time_text, labels))


def read_forgetting(value: Any, name: str = "forgetting") -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= 1:
        raise InputError(f"{name} must be a number above 0 and at most 1, such as 0.99; got {value!r}")
    return float(value)


def _as_list(drift: Blocks) -> list[Floats]:
    return drift if isinstance(drift, list) else [drift]


def _lists(blocks: Blocks) -> Any:
    return [block.tolist() for block in blocks] if isinstance(blocks, list) else blocks.tolist()


def _read_sigma(sigma: Any) -> Floats | FactorCovariance:
    if isinstance(sigma, FactorCovariance):
        return sigma
    array = np.atleast_1d(numbers(sigma, "sigma"))
    if array.ndim > 2 or array.shape[0] != array.shape[-1] or not array.size:
        raise InputError(f"sigma must be a square (G, G) matrix or G variances; got shape {array.shape}")
    return array


def _read_scale(scale: Any, labelled: bool = False) -> Floats:
    """A scale with dates may be NaN at those that no model uses."""
    array = numbers(scale, "scale")
    if array.ndim not in (1, 2):
        raise InputError(f"scale must have shape (T, G) or (T,); got shape {array.shape}")
    usable = ((array > 0) & (array < np.inf)) | (labelled & np.isnan(array))
    if not usable.all():
        place = np.argwhere(~usable)[0].tolist()
        raise InputError(f"scale must be positive and finite; got {array[tuple(place)]:g} at {place}")
    return array
