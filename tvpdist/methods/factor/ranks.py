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

#: A state that cannot have more columns than this is not worth a trial.
_FEW = 100
#: The trial's periods, and those in a panel of `_LARGE` observations or more.
_TRIAL, _LONG_TRIAL, _LARGE = 192, 512, 2_000_000
#: The most shared errors in a trial.
_LARGEST_ORDER = 640


@dataclass(frozen=True)
class Ranks:
    sharing: Sharing
    size: int
    #: The rows of nearly exact regressions, each of which may keep a column.
    pinned: int = 0
    #: The eigenvalues of the trial after half of `periods` and after all; none without a trial.
    spectra: tuple[Floats, ...] = ()
    periods: int = 0

    @classmethod
    def of(cls, sizes: Sizes) -> "Ranks":
        regressions, panel = sizes.regressions, sizes.model.panel
        size, ordinary = len(regressions.drift_roots), np.flatnonzero(~regressions.near_exact)
        ranks = cls(sizes.sharing, size, int(regressions.widths[regressions.near_exact].sum()))
        if min(size - ranks.pinned, len(panel) * sizes.shocks) <= _FEW or len(panel) < 8:
            return ranks
        longest = _LONG_TRIAL if len(panel) * len(ordinary) >= _LARGE else _TRIAL
        periods = max(8, min(len(panel), longest, math.isqrt(sizes.capacity.memory // 200)))
        sharing, shocks = sizes.sharing, ranks.trial_shocks
        periods = min(periods, sizes.longest_stretch, max(_LARGEST_ORDER // shocks, 2))
        count = min(len(ordinary), max(32, math.ceil(1.5 * periods * shocks / regressions.widths.mean())))
        sample = ordinary[np.linspace(0, len(ordinary) - 1, count).astype(int)]
        chosen = regressions.select(sample, panel.layout.columns_of(sample))
        enlargement = math.sqrt(len(ordinary) / count)
        if sharing.factors:
            strength = np.linalg.norm(chosen.loadings, axis=1, keepdims=True)
            chosen = replace(chosen, loadings=strength * enlargement / math.sqrt(sharing.factors))
        if sharing.steps:
            equation = replace(chosen.state_equation, common_drift=enlargement * chosen.common_roots)
            chosen = replace(chosen, state_equation=equation)
        span, scale = slice(len(panel) - periods, len(panel)), sizes.model.noise.scale
        whole = (*panel.read(span, sample), None if scale is None else scale[span][:, sample])
        spectra, memory = [], sizes.batch_memory
        for length in (periods // 2, periods):
            step = FactorStep("leap", 0, length, length, target=FINAL, rank=sharing.prior)
            data = Data(*(None if values is None else values[-length:] for values in whole))  # type: ignore[arg-type]
            sums = reduce(batches(chosen, data, step, {}, memory), step, shocks, memory)
            spectra.append(eigenvalues(Moments(step, shocks, sums)))
        return replace(ranks, spectra=tuple(spectra), periods=periods)

    @property
    def trial_shocks(self) -> int:
        return min(self.sharing.factors, 1) + self.sharing.steps

    def most(self, periods: Any) -> Any:
        """The columns after so many periods, if none is dropped."""
        return np.minimum(self.sharing.prior + periods * self.sharing.shocks, self.size)

    def after(self, periods: Floats, tolerance: float) -> Floats:
        """The columns after so many periods. Beyond the trial they grow by the same power as within it."""
        most = self.most(periods)
        if not self.spectra:
            return most
        repeated = (_repeated(spectrum, self.sharing.shocks / self.trial_shocks) for spectrum in self.spectra)
        half, whole = (
            max(len(values) - droppable(values, allowance(tolerance), self.size), 1) for values in repeated
        )
        power = min(max(math.log2(whole / half), 0.0), 1.0)
        return np.minimum(most, self.pinned + whole * (periods / self.periods) ** power)


def _repeated(values: Floats, times: float) -> Floats:
    """Each value so many times, on average."""
    return values[(np.arange(round(len(values) * times)) / times).astype(int)]
