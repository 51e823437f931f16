"""A trend, seasons and mean reversion: the coefficients that they add to each equation, and their names."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tvpdist.arrays import Floats, Ints
from tvpdist.panel.clock import Clock

SLOPE = "slope"
#: Stands for the coefficients of all seasons, where a drift or a constraint names them.
SEASONAL = "seasonal"


def mean_name(name: Any) -> str:
    return f"{name}.mean"


def season_name(period: float) -> str:
    return f"{SEASONAL}({period:g})"


class Wave(NamedTuple):
    """The regressor sin or cos of 2π · harmonic · t / period."""

    function: str
    harmonic: int
    period: float

    @property
    def name(self) -> str:
        return f"{self.function}({self.harmonic},{self.period:g})"

    def at(self, elapsed: Floats) -> Floats:
        cycles = self.harmonic * elapsed % self.period / self.period
        values = getattr(np, self.function)(2 * np.pi * cycles)
        # A rounding residue in place of a zero would pass for information.
        return np.where(np.abs(values) < 1e-14, 0.0, values)


class Places(NamedTuple):
    """Where the components' coefficients are among all K."""

    #: The intercept at levels[n] grows by the coefficient at slopes[n].
    levels: Ints
    slopes: Ints
    #: The coefficient at reverting[n] reverts to that at means[n].
    reverting: Ints
    means: Ints
    #: (G, waves): each equation's coefficients of `Components.waves`.
    waves: Ints


@dataclass(frozen=True)
class Components:
    """Each equation has its own regressors, then `slope`, then the waves, then the means."""

    #: The names of the intercepts that grow; empty if there is no trend.
    levels: tuple[Any, ...] = ()
    #: (period, harmonics) of each season.
    seasons: tuple[tuple[float, int], ...] = ()
    reverting: tuple[Any, ...] = ()
    clock: Clock = field(default_factory=Clock)

    def __bool__(self) -> bool:
        return bool(self.levels or self.seasons or self.reverting)

    @property
    def has_transition(self) -> bool:
        return bool(self.levels or self.reverting)

    @cached_property
    def waves(self) -> tuple[Wave, ...]:
        """A frequency that two seasons have goes to the shorter. A wave of two periods has no sine."""
        waves = []
        for period, harmonics in self.seasons:
            shorter = [(other, most) for other, most in self.seasons if other < period]
            for harmonic in range(1, harmonics + 1):
                if not any(_has_frequency(*season, harmonic / period) for season in shorter):
                    functions = ("cos",) if 2 * harmonic == period else ("sin", "cos")
                    waves += [Wave(function, harmonic, period) for function in functions]
        return tuple(waves)

    def added(self, own: Sequence[Any]) -> tuple[Any, ...]:
        """The names that follow an equation's own regressors."""
        slope = (SLOPE,) if self.levels else ()
        means = (mean_name(name) for name in self.reverting if name in own)
        return (*slope, *(wave.name for wave in self.waves), *means)

    def own(self, names: Sequence[Any]) -> tuple[Any, ...]:
        """An equation's regressors without those that were added."""
        return tuple(names[: len(names) - len(self.added(names))])

    def places(self, regressors: Sequence[tuple[Any, ...]], offsets: Ints) -> Places:
        """For equations with these regressors, the added ones among them."""
        within = {names: self._within(names) for names in set(regressors)}
        starts = offsets[:-1].tolist()
        parts = []
        for part in range(len(Places._fields)):
            found = [
                start + at
                for start, names in zip(starts, regressors, strict=True)
                for at in within[names][part]
            ]
            parts.append(np.array(found, np.int64))
        places = Places(*parts)
        return places._replace(waves=places.waves.reshape(len(regressors), len(self.waves)))

    def wave_values(self, time: pd.Index, rows: Floats) -> Floats:
        """(periods, waves). `rows` are the times' positions in the whole sample."""
        elapsed = {period: self.clock.elapsed(time, rows, period) for period, _ in self.seasons}
        values = np.empty((len(time), len(self.waves)))
        for column, wave in enumerate(self.waves):
            values[:, column] = wave.at(elapsed[wave.period])
        return values

    def waves_named(self, name: Any) -> list[str]:
        """The waves that "seasonal" or "seasonal(12)" stands for; none for another name."""
        return [wave.name for wave in self.waves if name in (SEASONAL, season_name(wave.period))]

    def describe(self) -> str:
        parts = ["a trend"] if self.levels else []
        for period, harmonics in self.seasons:
            plural = "" if harmonics == 1 else "s"
            parts.append(f"a season of {period:g} periods ({harmonics} harmonic{plural})")
        if self.reverting:
            parts.append(f"mean reversion of {', '.join(map(str, self.reverting))}")
        return ", ".join(parts)

    def to_json(self) -> dict[str, Any]:
        return {
            "levels": list(self.levels),
            "seasons": list(map(list, self.seasons)),
            "reverting": list(self.reverting),
            "clock": self.clock._asdict(),
        }

    @classmethod
    def from_json(cls, record: Mapping[str, Any] | None) -> "Components":
        if record is None:
            return cls()
        seasons = tuple((float(period), int(harmonics)) for period, harmonics in record["seasons"])
        return cls(tuple(record["levels"]), seasons, tuple(record["reverting"]), Clock(**record["clock"]))

    def _within(self, names: tuple[Any, ...]) -> list[list[int]]:
        """The fields of `Places` for one equation."""
        levels = [names.index(name) for name in self.levels if name in names][:1]
        reverting = [name for name in self.reverting if name in names]
        return [
            levels,
            [names.index(SLOPE) for _ in levels],
            [names.index(name) for name in reverting],
            [names.index(mean_name(name)) for name in reverting],
            [names.index(wave.name) for wave in self.waves],
        ]


def _has_frequency(period: float, harmonics: int, frequency: float) -> bool:
    harmonic = frequency * period
    return math.isclose(harmonic, round(harmonic), rel_tol=1e-9) and 1 <= round(harmonic) <= harmonics
