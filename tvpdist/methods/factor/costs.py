"""The time that a job will take, from counts of operations. Rates are those of one core."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.methods.factor.division import Sizes
from tvpdist.methods.factor.ranks import Ranks
from tvpdist.methods.protocol import Job

# Flops a second of the partitions' matrix products, the coordinator's factorisations, and the maps.
_PRODUCTS = 30e9
_FACTORISATIONS = 18e9
_MAPS = 9e9
# Seconds to pass over one number in memory, to send one to another process, and to read or write one.
_PASS = 0.8e-9
_SEND = 12e-9
_STORE = 20e-9
# Seconds of Python for a batch in a period and in a step, and of a round trip to the workers.
_PERIOD_CALLS = 1e-4
_STEP_CALLS = 1e-3
_ROUND_TRIP = 0.06
_STRETCH_LENGTHS = (16, 24, 32, 48, 64, 96, 128, 192, 256)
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
    """Private methods take arrays by step: m is the shared columns at its start, and n its periods."""

    sizes: Sizes
    ranks: Ranks
    job: Job

    def stretch_lengths(self) -> list[int]:
        """Those to choose from, the best first. They do not depend on the workers."""
        if self.job.window:
            return [len(self.sizes.model.panel)]
        longest = self.sizes.longest_stretch
        lengths = [*(length for length in _STRETCH_LENGTHS if length < longest), longest]
        seconds = {length: self.of(length).seconds(threads=0, stripes=1) for length in lengths}
        least = _NEARLY * min(seconds.values())
        return sorted(lengths, key=lambda length: (max(seconds[length], least), -length))

    def of(self, stretch_length: int) -> Cost:
        """The whole job, in stretches of this length."""
        job = self.job
        periods = len(self.sizes.model.panel)
        shocks = self.sizes.shocks
        if job.window:
            return self._windows(min(job.window, periods))
        starts = np.arange(0.0, periods, stretch_length)
        n = np.minimum(stretch_length, periods - starts)
        m = self.ranks.after(starts, job.tolerance)
        wanted = starts + n > job.first
        smooths = job.kind == "smooth"
        single = len(starts) == 1

        parts = [
            self._states_only(m[~wanted], n[~wanted]),
            self._rows(m[wanted], n[wanted], estimates=job.kind == "filter"),
        ]
        if not (smooths and single):
            parts.append(self._compressions(m + n * shocks))
        if smooths and not self.sizes.model.state_equation.reversible:
            parts.append(self._rows(m[wanted], n[wanted], estimates=True))
        elif smooths:
            later = self.ranks.after(periods - starts - n, job.tolerance)[wanted]
            parts.append(self._smoothing(later, n[wanted], m[wanted]))
            if not single:
                parts.append(self._states_only(later, n[wanted]))
                parts.append(self._compressions(later + n[wanted] * shocks))
        return _total(parts)

    def _windows(self, window: int) -> Cost:
        """The first windows grow, as a filter does. Each later one is filtered anew, and has two systems."""
        count = len(self.sizes.model.panel) - window
        length = np.array([window], float)
        growing = self._rows(np.zeros(1), length, estimates=True)
        anew = self._states_only(np.zeros(1), length)
        last = self._systems(length * self.sizes.shocks, np.ones(1), estimates=True)
        each = _total([anew, last, last._replace(partitions=0.0)])
        trips = count * 16 * last.moments / self.sizes.moments_memory
        full = Cost(count * each.partitions, count * each.coordinator, count * each.moments, trips)
        return _total([growing, full])

    def _systems(self, m: Floats, n: Floats, estimates: bool) -> Cost:
        """The coupled system of each period, with its one-step errors and, if wanted, filtered estimates."""
        count, size, _ = self._shape()
        regressions = self.sizes.regressions
        # The order grows evenly through a step. These are the sums of its first three powers.
        growth = n * self.sizes.shocks
        middle = m + growth / 2
        orders = (n * middle).sum()
        squares = (n * (middle**2 + growth**2 / 12)).sum()
        cubes = (n * (middle**3 + middle * growth**2 / 4)).sum()

        rows = 2 * count + (size if estimates and self.job.se else 0)
        partitions = rows * (squares / _PRODUCTS + (2 + size / count) * _PASS * orders)
        flops = cubes * (8 if regressions.near_exact.any() else 0.67)
        coordinator = flops / _FACTORISATIONS + 4 * _PASS * squares
        calls = _PERIOD_CALLS * n.sum() * (2 if estimates else 1) * len(np.unique(regressions.widths))
        return Cost(partitions, coordinator + calls, squares / 2, 0.0)

    def _rows(self, m: Floats, n: Floats, estimates: bool) -> Cost:
        """Stretches with a system for each period. If one takes several steps, each begins at its start."""
        count, size, _ = self._shape()
        order = m + n * self.sizes.shocks
        moments_bytes = 4 * n * (m**2 + m * order + order**2) / 3
        steps = np.ceil(moments_bytes / self.sizes.moments_memory).clip(1, n)
        again = np.repeat(np.arange(len(n)), (steps - 1).astype(int))
        stored = _STORE * n.sum() * (3 * count + 2 * size)
        filters = self._local_filters(n, times=3 if estimates else 2)
        local = Cost(filters + stored, _STEP_CALLS * len(n), 0.0, len(n))
        return _total([self._systems(m, n, estimates), local, self._states_only(m[again], 0.7 * n[again])])

    def _states_only(self, m: Floats, n: Floats) -> Cost:
        """Stretches with one coupled system, at their end."""
        count, size, _ = self._shape()
        order = m + n * self.sizes.shocks
        products = (2 * size * m * order + 2 * count * (order - m) ** 2).sum() / _PRODUCTS
        if self.sizes.sharing.steps:
            products += count * (n * (order - m) ** 2).sum() / _PRODUCTS
        coordinator = (order**3).sum() * 0.67 / _FACTORISATIONS + _STEP_CALLS * len(n)
        return Cost(products + self._local_filters(n, times=3), coordinator, (order**2).sum() / 2, len(n))

    def _compressions(self, order: Floats) -> Cost:
        _, size, _ = self._shape()
        partitions = size * (3 * (order**2).sum() / _PRODUCTS + 12 * _PASS * order.sum())
        return Cost(partitions, 7 * (order**3).sum() / _FACTORISATIONS, 1.5 * (order**2).sum(), 0.0)

    def _smoothing(self, later: Floats, n: Floats, earlier: Floats) -> Cost:
        """Stretches between a backward state of `later` shared columns and a forward one of `earlier`."""
        count, size, squares = self._shape()
        steps = self.sizes.sharing.steps
        shocks = n * self.sizes.shocks
        ends = later + earlier
        order = ends + shocks
        products = np.where(ends > 0, size * order**2, 0.0)
        maps = 0.0
        if self.job.se:
            products += 1.6 * size * ends * order + 2 * count * shocks**2
            if steps:
                maps = 2 * (3 * squares + 3 * steps * size) * (n * order).sum() / _MAPS
            else:
                maps = 3 * squares * (n * (n + 2 * size / count)).sum() / _MAPS
        states = size * (12 * _PASS * ends + 2 * _STORE * earlier).sum()
        partitions = products.sum() / _PRODUCTS + maps + self._local_filters(n, times=3) + states
        return Cost(partitions, (order**3).sum() / _FACTORISATIONS, (order**2).sum(), 0.0)

    def _local_filters(self, n: Floats, times: int) -> float:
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
