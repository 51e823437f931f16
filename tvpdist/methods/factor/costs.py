"""The time that a job will take, from counts of operations. Rates are those of one core."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.methods.factor.division import Sizes
from tvpdist.methods.factor.ranks import Ranks
from tvpdist.methods.protocol import Job

#: Flops a second of the partitions' matrix products, the coordinator's factorisations, and the maps.
_PRODUCTS, _FACTORISATIONS, _MAPS = 30e9, 18e9, 9e9
#: Seconds to pass over one number in memory, to send one to another process, and to read or write one.
_PASS, _SEND, _STORE = 0.8e-9, 12e-9, 20e-9
#: Seconds of Python for a batch in a period and in a step, and of a round trip to the workers.
_PERIOD_CALLS, _STEP_CALLS, _ROUND_TRIP = 1e-4, 1e-3, 0.06
_STRETCHES = (16, 24, 32, 48, 64, 96, 128, 192, 256)
#: A longer stretch leaves fewer states to keep, and is preferred up to this many times the time.
_NEARLY = 1.15


class Cost(NamedTuple):
    """Seconds of the partitions together and of the coordinator; the moments' numbers; round trips."""

    partitions: float
    coordinator: float
    moments: float
    trips: float

    def seconds(self, threads: int, stripes: int) -> float:
        if not threads:
            return self.partitions + self.coordinator
        traffic = _SEND * self.moments * (stripes + min(threads, stripes)) + _ROUND_TRIP * self.trips
        return self.partitions / min(threads, stripes) + self.coordinator + traffic


@dataclass(frozen=True)
class Costs:
    sizes: Sizes
    ranks: Ranks
    job: Job

    def stretches(self) -> list[int]:
        """The lengths of stretch to choose from, the best first. They do not depend on the workers."""
        periods = len(self.sizes.model.panel)
        longest = self.sizes.longest_stretch
        lengths = [periods] if self.job.window else [*(n for n in _STRETCHES if n < longest), longest]
        seconds = {length: self.of(length).seconds(0, 1) for length in lengths}
        least = _NEARLY * min(seconds.values())
        return sorted(lengths, key=lambda length: (max(seconds[length], least), -length))

    def of(self, stretch: int) -> Cost:
        """For arrays of steps: m shared columns at the start, n periods, and p shared errors at the end."""
        job, periods, r = self.job, len(self.sizes.model.panel), self.sizes.shocks
        if job.window:
            return self._windows(min(job.window, periods))
        starts = np.arange(0.0, periods, stretch)
        n, m = np.minimum(stretch, periods - starts), self.ranks.after(starts, job.tolerance)
        wanted, smooths, single = starts + n > job.first, job.kind == "smooth", len(starts) == 1
        parts = [self._leaps(m[~wanted], n[~wanted]), self._rows(m[wanted], n[wanted], job.kind == "filter")]
        if not (smooths and single):
            parts.append(self._compressions(m + n * r))
        if smooths and not self.sizes.model.state_equation.reversible:
            parts.append(self._rows(m[wanted], n[wanted], True))
        elif smooths:
            later = self.ranks.after(periods - starts - n, job.tolerance)[wanted]
            parts.append(self._smoothing(later, n[wanted], m[wanted]))
            if not single:
                parts += [self._leaps(later, n[wanted]), self._compressions(later + n[wanted] * r)]
        return _total(parts)

    def _windows(self, window: int) -> Cost:
        """The first windows grow, as a filter does. Each later one is a leap and two coupled systems."""
        count = len(self.sizes.model.panel) - window
        growing = self._rows(np.zeros(1), np.array([window], float), True)
        leap = self._leaps(np.zeros(1), np.array([window], float))
        last = self._systems(np.array([window * self.sizes.shocks], float), np.ones(1), True)
        trips = count * 16 * last.moments / self.sizes.round_memory
        each = _total([leap, last, last._replace(partitions=0.0)])
        return _total([growing, Cost(*(count * part for part in each))._replace(trips=trips)])

    def _systems(self, m: Floats, n: Floats, estimates: bool) -> Cost:
        """The coupled system of each period, with its one-step errors and, if wanted, filtered estimates."""
        count, size, _ = self._shape()
        regressions, middle, spread = (
            self.sizes.regressions,
            m + n * self.sizes.shocks / 2,
            n * self.sizes.shocks,
        )
        orders, squares = (n * middle).sum(), (n * (middle**2 + spread**2 / 12)).sum()
        cubes = (n * (middle**3 + middle * spread**2 / 4)).sum()
        rows = 2 * count + size * estimates * self.job.se
        partitions = rows * (squares / _PRODUCTS + (2 + size / count) * _PASS * orders)
        coordinator = (
            cubes * (8 if regressions.near_exact.any() else 0.67) / _FACTORISATIONS + 4 * _PASS * squares
        )
        calls = _PERIOD_CALLS * n.sum() * (1 + estimates) * len(np.unique(regressions.widths))
        return Cost(partitions, coordinator + calls, squares / 2, 0.0)

    def _rows(self, m: Floats, n: Floats, estimates: bool) -> Cost:
        """Stretches with a system for each period. Each round after a stretch's first begins with a leap."""
        systems, (count, size, _) = self._systems(m, n, estimates), self._shape()
        order = m + n * self.sizes.shocks
        rounds = np.ceil(4 * n * (m**2 + m * order + order**2) / 3 / self.sizes.round_memory).clip(1, n)
        again = np.repeat(np.arange(len(n)), (rounds - 1).astype(int))
        stored = _STORE * n.sum() * (3 * count + 2 * size)
        own = Cost(self._sweeps(n, 2 + estimates) + stored, _STEP_CALLS * len(n), 0.0, len(n))
        return _total([systems, own, self._leaps(m[again], 0.7 * n[again])])

    def _leaps(self, m: Floats, n: Floats) -> Cost:
        (count, size, _), order = self._shape(), m + n * self.sizes.shocks
        products = (2 * size * m * order + 2 * count * (order - m) ** 2).sum() / _PRODUCTS
        if self.sizes.sharing.steps:
            products += count * (n * (order - m) ** 2).sum() / _PRODUCTS
        coordinator = (order**3).sum() * 0.67 / _FACTORISATIONS + _STEP_CALLS * len(n)
        return Cost(products + self._sweeps(n, 3), coordinator, (order**2).sum() / 2, len(n))

    def _compressions(self, order: Floats) -> Cost:
        size = self._shape()[1]
        partitions = size * (3 * (order**2).sum() / _PRODUCTS + 12 * _PASS * order.sum())
        return Cost(partitions, 7 * (order**3).sum() / _FACTORISATIONS, 1.5 * (order**2).sum(), 0.0)

    def _smoothing(self, later: Floats, n: Floats, earlier: Floats) -> Cost:
        (count, size, squares), scores = self._shape(), n * self.sizes.shocks
        ends, order = later + earlier, later + earlier + scores
        products = size * order**2 * (ends > 0) + self.job.se * (
            1.6 * size * ends * order + 2 * count * scores**2
        )
        maps = self.job.se * 3 * squares * (n * (n + 2 * size / count)).sum() / _MAPS
        if steps := self.sizes.sharing.steps:
            maps = self.job.se * 2 * (3 * squares + 3 * steps * size) * (n * order).sum() / _MAPS
        partitions = (
            products.sum() / _PRODUCTS
            + maps
            + self._sweeps(n, 3)
            + size * (12 * _PASS * ends + 2 * _STORE * earlier).sum()
        )
        return Cost(partitions, (order**3).sum() / _FACTORISATIONS, (order**2).sum(), 0.0)

    def _sweeps(self, n: Floats, times: int) -> float:
        """Each regression's own filter, with its maps and its data."""
        count, size, squares = self._shape()
        each = 1.5e-7 * count + 1.5e-8 * squares + _STORE * (count + size) / 2
        maps = squares * (1 + self.sizes.sharing.steps) * (n**2).sum() / _MAPS
        return float(times * (n.sum() * each + maps))

    def _shape(self) -> tuple[int, int, float]:
        """G, K and Σ (k + 1)²."""
        widths = self.sizes.regressions.widths
        return len(widths), int(widths.sum()), float(np.square(widths + 1).sum())


def _total(parts: list[Cost]) -> Cost:
    return Cost(*(float(sum(column)) for column in zip(*parts, strict=True)))
