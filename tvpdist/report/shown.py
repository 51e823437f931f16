"""The paths that summaries and pictures show: the coefficients, with each season's waves summed to one."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.panel.components import season_name
from tvpdist.panel.layout import Layout

if TYPE_CHECKING:
    from tvpdist.run.finished import Run

ALL = slice(None)


@dataclass(frozen=True, eq=False)
class ShownPaths:
    """A season's path is its part of the fitted values. It has no standard errors by period."""

    run: "Run"
    #: Names that were asked for. A season stays apart if one of its waves is among them.
    asked: Collection[Any] = ()

    @cached_property
    def layout(self) -> Layout:
        whole = self.run.panel.layout
        if not self._season_of:
            return whole
        designs = {
            names: tuple(dict.fromkeys(self._season_of.get(name, name) for name in names))
            for names in set(whole.regressors)
        }
        return Layout(whole.equations, [designs[names] for names in whole.regressors])

    @cached_property
    def sources(self) -> Ints:
        """Each path's coefficient; of a season, the first."""
        whole = self.run.panel.layout
        if not self._season_of:
            return np.arange(whole.offsets[-1])
        firsts = {season: wave for wave, season in reversed(self._season_of.items())}
        later = [wave for wave, season in self._season_of.items() if firsts[season] != wave]
        return np.flatnonzero(~whole.columns.isin(later, level=1))

    @cached_property
    def is_season(self) -> np.ndarray:
        return np.asarray(self.layout.columns.isin(list(set(self._season_of.values())), level=1))

    def params(self, periods: slice = ALL, columns: Ints | None = None) -> Floats:
        if not self._season_of:
            return self.run.read("params", periods, ALL if columns is None else columns)
        columns = np.arange(len(self.sources)) if columns is None else columns
        paths = np.array(self.run.read("params", periods, self.sources[columns]))
        seasons = np.flatnonzero(self.is_season[columns])
        names = self.layout.columns.get_level_values(1)[columns[seasons]]
        for name in names.unique():
            places = seasons[names == name]
            first_waves = self.sources[columns[places]]
            paths[:, places] = 0.0
            for offset, wave in enumerate(self._waves(name)[periods].T):
                paths[:, places] += wave[:, None] * self.run.read("params", periods, first_waves + offset)
        return paths

    def bse(self, periods: slice = ALL, columns: Ints | None = None) -> Floats:
        columns = np.arange(len(self.sources)) if columns is None else columns
        return np.where(self.is_season[columns], np.nan, self.run.read("bse", periods, self.sources[columns]))

    def last_bse(self) -> Floats:
        """With those of the seasons, which need the last period's state."""
        bse = self.bse(slice(-1, None))[0]
        if not self.run.job.se:
            return bse
        names = self.layout.columns.get_level_values(1)
        for name in dict.fromkeys(self._season_of.values()):
            waves = self._waves(name)[-1]
            x = np.zeros((1, self.run.panel.layout.offsets[-1]))
            x[0, self.sources[names == name][:, None] + np.arange(len(waves))] = waves
            _, variances = self.run.final.project(x)
            bse[names == name] = np.sqrt(variances[0])
        return bse

    @cached_property
    def _season_of(self) -> dict[Any, str]:
        """The season of each wave that is summed, by the wave's name."""
        waves = self.run.panel.layout.components.waves
        apart = {wave.period for wave in waves if wave.name in self.asked}
        return {wave.name: season_name(wave.period) for wave in waves if wave.period not in apart}

    def _waves(self, season: str) -> Floats:
        """Its regressors in the run's periods."""
        panel = self.run.panel
        components = panel.layout.components
        values = components.wave_values(panel.time, np.arange(len(panel), dtype=float))
        in_season = [season_name(wave.period) == season for wave in components.waves]
        return values[self.run.job.first :, in_season]
