"""Foretelling how many shared columns a state will have, from a trial on a few regressions.

If the loadings have little to do with the regressors, UᵀU is nearly a Kronecker product: each of r factors
has the eigenvalues that one factor would give. So a sample with one factor, whose loadings are scaled up to
say as much about it as the whole panel does, shows the spectrum at a cost that does not grow with G or r.
Common steps are scaled up likewise, and all take part in the trial.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.methods.factor.batch import Data, batches
from tvpdist.methods.factor.compression import allowance, droppable
from tvpdist.methods.factor.coupled import Moments, eigenvalues
from tvpdist.methods.factor.division import Sizes
from tvpdist.methods.factor.reducing import reduce
from tvpdist.methods.factor.schedule import FINAL, FactorStep, Sharing
from tvpdist.methods.factor.state import Regressions

#: A state that cannot have more columns than this is not worth a trial.
_FEW = 100
#: The trial's periods, and those in a panel of `_LARGE` observations or more.
_TRIAL = 192
_LONG_TRIAL = 512
_LARGE = 2_000_000
#: The most shared errors in a trial.
_LARGEST_ORDER = 640


@dataclass(frozen=True)
class Ranks:
    """The shared columns to expect in a state of `size` coefficients."""

    sharing: Sharing
    size: int
    #: The rows of nearly exact regressions, each of which may keep a column.
    near_exact_rows: int = 0
    #: The eigenvalues of the trial after half of `periods` and after all; none without a trial.
    spectra: tuple[Floats, ...] = ()
    periods: int = 0

    @classmethod
    def of(cls, sizes: Sizes) -> "Ranks":
        regressions = sizes.regressions
        panel = sizes.model.panel
        near_exact_rows = int(regressions.widths[regressions.near_exact].sum())
        ranks = cls(sizes.sharing, len(regressions.drift_roots), near_exact_rows)
        if min(ranks.size - near_exact_rows, len(panel) * sizes.shocks) <= _FEW or len(panel) < 8:
            return ranks
        ordinary = np.flatnonzero(~regressions.near_exact)
        shocks = ranks.trial_shocks
        longest = _LONG_TRIAL if len(panel) * len(ordinary) >= _LARGE else _TRIAL
        periods = max(8, min(len(panel), longest, math.isqrt(sizes.capacity.memory // 200)))
        periods = min(periods, sizes.longest_stretch, max(_LARGEST_ORDER // shocks, 2))
        count = min(len(ordinary), max(32, math.ceil(1.5 * periods * shocks / regressions.widths.mean())))
        sample = ordinary[np.linspace(0, len(ordinary) - 1, count).astype(int)]
        chosen = regressions.select(sample, panel.layout.columns_of(sample))
        chosen = _scaled_up(chosen, math.sqrt(len(ordinary) / count))

        latest = slice(len(panel) - periods, len(panel))
        scale = sizes.model.noise.scale
        y, x = panel.read(latest, sample)
        data = Data(y, x, None if scale is None else scale[latest][:, sample])
        memory = sizes.batch_memory
        spectra = []
        for length in (periods // 2, periods):
            step = FactorStep("leap", 0, length, length, target=FINAL, rank=sizes.sharing.prior)
            trial = batches(chosen, data.during(slice(-length, None)), step, {}, memory)
            spectra.append(eigenvalues(Moments(step, shocks, reduce(trial, step, shocks, memory))))
        return replace(ranks, spectra=tuple(spectra), periods=periods)

    @property
    def trial_shocks(self) -> int:
        return min(self.sharing.factors, 1) + self.sharing.steps

    def most(self, periods: Any) -> Any:
        """The columns after so many periods, if none is dropped."""
        return np.minimum(self.sharing.errors_in(periods), self.size)

    def after(self, periods: Floats, tolerance: float) -> Floats:
        """The columns after so many periods. Beyond the trial they grow by the same power as within it."""
        most = self.most(periods)
        if not self.spectra:
            return most
        half, whole = (self._kept(spectrum, tolerance) for spectrum in self.spectra)
        power = min(max(math.log2(whole / half), 0.0), 1.0)
        return np.minimum(most, self.near_exact_rows + whole * (periods / self.periods) ** power)

    def at_end(self, periods: int, tolerance: float) -> float:
        """`after`, for one number of periods."""
        return float(self.after(np.array([periods]), tolerance)[0])

    def _kept(self, spectrum: Floats, tolerance: float) -> int:
        """The columns that the whole panel would keep, where the trial has this spectrum."""
        values = _repeated(spectrum, self.sharing.shocks / self.trial_shocks)
        return max(len(values) - droppable(values, allowance(tolerance), self.size), 1)


def _scaled_up(sample: Regressions, enlargement: float) -> Regressions:
    """The sample with at most one factor, and with loadings and common steps enlarged."""
    sharing = sample.sharing
    if sharing.factors:
        strength = np.linalg.norm(sample.loadings, axis=1, keepdims=True)
        sample = replace(sample, loadings=strength * enlargement / math.sqrt(sharing.factors))
    if sharing.steps:
        equation = replace(sample.state_equation, common_drift=enlargement * sample.common_roots)
        sample = replace(sample, state_equation=equation)
    return sample


def _repeated(values: Floats, times: float) -> Floats:
    """Each value so many times, on average."""
    return values[(np.arange(round(len(values) * times)) / times).astype(int)]
