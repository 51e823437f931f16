"""The noise as a user states it, before it meets a model."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.docstrings import documented
from tvpdist.locations import StorageOptions, locate
from tvpdist.noise import files
from tvpdist.noise.common import read_common
from tvpdist.noise.estimation import Estimation
from tvpdist.noise.factors import FactorCovariance, error_variances
from tvpdist.noise.labelling import ratios_by_equation
from tvpdist.noise.outliers import read_outliers
from tvpdist.noise.persistence import Persistence
from tvpdist.noise.record import NoiseRecord, read_forgetting, read_record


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
    outliers : "auto", False or float
        A value whose one-step error is beyond this many standard deviations loses weight. "auto" is 3.
    common_drift : variances by regressor, (k, k) matrix or one number, optional
        The covariance of a step that all equations take together, on top of their own `drift`.
    persistence : number, or one for each reverting coefficient, optional
        φ in [0, 1): the share of its distance from its mean that such a coefficient keeps from one period
        to the next. It may be labelled as a drift may. See `TVPSUR.with_components`.
    """

    def __init__(
        self,
        sigma: Any,
        drift: Any,
        scale: Any = None,
        *,
        forgetting: float | None = None,
        outliers: str | float = False,
        common_drift: Any = None,
        persistence: Any = None,
    ) -> None:
        self._record = replace(
            read_record(sigma, drift, scale),
            forgetting=None if forgetting is None else read_forgetting(forgetting),
            outliers=None if outliers is None else read_outliers(outliers),
            common_drift=None if common_drift is None else read_common(common_drift),
            persistence=None if persistence is None else Persistence.read(persistence),
        )

    @property
    def sigma(self) -> Floats | FactorCovariance:
        """The errors' covariance, in the form in which it was given."""
        return self._record.sigma

    @property
    def drift(self) -> float | Floats | list[Floats]:
        """The covariance of the coefficients' steps, in the form in which it was given."""
        drift = self._record.drift
        if isinstance(drift, list) or drift.ndim == 3:
            return list(drift)
        return float(drift) if drift.ndim == 0 else drift

    @property
    def common_drift(self) -> Any:
        """The covariance of the step that all equations take together, or None.

        An estimated one may load differently on each equation, and is shown for the mean coefficients.
        """
        common = self._record.common_drift
        return None if common is None else common.shown(self._record.names)

    @property
    def persistence(self) -> Any:
        """φ of the coefficients that revert, or None: a Series if it has names, and otherwise as given."""
        persistence = self._record.persistence
        return None if persistence is None else persistence.shown()

    @property
    def scale(self) -> Floats | None:
        """The multipliers of the errors' standard deviations, if any."""
        return self._record.scale

    @property
    def forgetting(self) -> float | None:
        """The forgetting factor, or None if the coefficients move by `drift`."""
        return self._record.forgetting

    @property
    def outliers(self) -> float:
        """The number of standard deviations beyond which a value loses weight, or False if none does."""
        return self._record.outliers or False

    @property
    def estimation(self) -> Estimation | None:
        """How `estimate_noise` obtained this noise; None if it was given."""
        return self._record.estimation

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
        record = read_record(sigma, 0.0, scale)
        variances = error_variances(record.sigma)
        blocks, names = ratios_by_equation(ratios, record.names, len(variances))
        unplaced = "drift" in names.parts and "sigma" not in names.parts
        record = replace(record, names=names, ratios=blocks if unplaced else None)
        return noise_of(record.with_ratios(variances, blocks), cls)

    @documented
    def save(self, path: str | os.PathLike[str], storage_options: StorageOptions = None) -> None:
        """Write a JSON file, which `Noise.load` and `tvpdist fit --noise` read.

        Parameters
        ----------
        path : path or address
            The file to write.
        $storage
        """
        files.write(locate(path, storage_options), self._record)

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
        return noise_of(files.read(locate(path, storage_options)), cls)

    def __repr__(self) -> str:
        sigma = self.sigma if isinstance(self.sigma, FactorCovariance) else f"shape {self.sigma.shape}"
        parts = [f"sigma {sigma}", self._moves_text()]
        if self._record.common_drift is not None:
            parts.append("common drift")
        if self.scale is not None:
            parts.append("scaled")
        origin = "given" if self.estimation is None else self.estimation.method
        return f"<Noise: {', '.join(parts)}; {origin}>"

    def _moves_text(self) -> str:
        drift = self.drift
        if self.forgetting is not None:
            return f"forgetting {self.forgetting:g}"
        if isinstance(drift, list):
            return f"drift {len(drift)} blocks"
        return f"drift shape {drift.shape}" if isinstance(drift, np.ndarray) else f"drift {drift}"


def record_of(noise: Noise) -> NoiseRecord:
    return noise._record


def noise_of(record: NoiseRecord, kind: type[Noise] = Noise) -> Noise:
    noise = object.__new__(kind)
    noise._record = record
    return noise


def changed(noise: Noise, **fields: Any) -> Noise:
    """A noise whose record has other values in these fields. They are not checked."""
    return noise_of(replace(noise._record, **fields), type(noise))


def with_scale(noise: Noise, scale: Any) -> Noise:
    """The same noise for other periods. `scale` has its columns in this noise's order."""
    return noise_of(noise._record.with_scale(scale), type(noise))
