"""Foretelling how many shared columns a state will have, from a trial on a few regressions.

If the loadings have little to do with the regressors, UᵀU is nearly a Kronecker product: each of r factors
has the eigenvalues that one factor would give. So a sample with one factor, whose loadings are scaled up to
say as much about it as the whole panel does, shows the spectrum at a cost that does not grow with G or r.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.methods.factor.batch import Data, batches
from tvpdist.methods.factor.compression import allowance, droppable
from tvpdist.methods.factor.coupled import Moments, eigenvalues
from tvpdist.methods.factor.division import Sizes
from tvpdist.methods.factor.reducing import reduce
from tvpdist.methods.factor.schedule import FINAL, FactorStep

#: A state that cannot have more columns than this is not worth a trial.
_FEW = 100
#: The trial's periods, and those in a panel of `_LARGE` observations or more.
_TRIAL, _LONG_TRIAL, _LARGE = 192, 512, 2_000_000


@dataclass(frozen=True)
class Ranks:
    factors: int
    size: int
    #: The rows of nearly exact regressions, each of which may keep a column.
    pinned: int = 0
    #: The eigenvalues for one factor after half of `periods` and after all; none without a trial.
    spectra: tuple[Floats, ...] = ()
    periods: int = 0

    @classmethod
    def of(cls, sizes: Sizes) -> "Ranks":
        regressions, panel = sizes.regressions, sizes.model.panel
        size, ordinary = len(regressions.drift_roots), np.flatnonzero(~regressions.near_exact)
        ranks = cls(sizes.factors, size, int(regressions.widths[regressions.near_exact].sum()))
        if min(size - ranks.pinned, len(panel) * sizes.factors) <= _FEW or len(panel) < 8:
            return ranks
        longest = _LONG_TRIAL if len(panel) * len(ordinary) >= _LARGE else _TRIAL
        periods = max(8, min(len(panel), longest, math.isqrt(sizes.capacity.memory // 200)))
        periods = min(periods, sizes.longest_stretch)
        count = min(len(ordinary), max(32, math.ceil(1.5 * periods / regressions.widths.mean())))
        sample = ordinary[np.linspace(0, len(ordinary) - 1, count).astype(int)]
        chosen = regressions.select(sample, panel.layout.columns_of(sample))
        strength = np.linalg.norm(chosen.loadings, axis=1, keepdims=True)
        chosen = replace(chosen, loadings=strength * math.sqrt(len(ordinary) / (count * sizes.factors)))
        span, scale = slice(len(panel) - periods, len(panel)), sizes.model.noise.scale
        whole = (*panel.read(span, sample), None if scale is None else scale[span][:, sample])
        spectra, memory = [], sizes.batch_memory
        for length in (periods // 2, periods):
            step = FactorStep("leap", 0, length, length, target=FINAL)
            data = Data(*(None if values is None else values[-length:] for values in whole))  # type: ignore[arg-type]
            sums = reduce(batches(chosen, data, step, {}, memory), step, 1, memory)
            spectra.append(eigenvalues(Moments(step, 1, sums)))
        return replace(ranks, spectra=tuple(spectra), periods=periods)

    def after(self, periods: Floats, tolerance: float) -> Floats:
        """The columns after so many periods. Beyond the trial they grow by the same power as within it."""
        most = np.minimum(periods * self.factors, self.size)
        if not self.spectra:
            return most
        repeated = (np.repeat(spectrum, self.factors) for spectrum in self.spectra)
        half, whole = (
            max(len(values) - droppable(values, allowance(tolerance), self.size), 1) for values in repeated
        )
        power = min(max(math.log2(whole / half), 0.0), 1.0)
        return np.minimum(most, self.pinned + whole * (periods / self.periods) ** power)
