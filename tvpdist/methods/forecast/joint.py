"""The joint distribution of a forecast's errors over steps and series.

The errors are a linear function of independent standard shocks: the error in today's coefficients, each
step's drift, and each step's own errors. A sum or a condition changes only the loadings on those shocks, and
the shocks are made a few at a time. So no operation needs a G × G matrix, unless that is what it returns.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from tvpdist.arrays import Floats, Ints
from tvpdist.memory import require

#: A part of a series' variance that is smaller than this is taken for rounding.
_LEAST_SHARE = 1e-10
_SERIES_AT_ONCE = 512


class Shocks(NamedTuple):
    """r independent standard shocks, and how the errors of n consecutive steps respond to them."""

    #: The first step that responds.
    first: int
    #: (G, n, r)
    loadings: Floats
    #: Whether each series has r shocks to itself. Otherwise all respond to the same ones.
    specific: bool

    @property
    def steps(self) -> slice:
        return slice(self.first, self.first + self.loadings.shape[1])

    def padded(self, steps: int) -> Floats:
        """The loadings of all the forecast's steps, with zeros for the others."""
        return np.pad(self.loadings, ((0, 0), (self.first, steps - self.steps.stop), (0, 0)))


#: Makes the shocks anew at each call.
Source = Callable[[], Iterable[Shocks]]


@dataclass(frozen=True, eq=False)
class Prediction:
    """Means and variances (h, G), which are NaN where there is no forecast, and the errors' shocks."""

    mean: Floats
    variance: Floats
    shocks: Source

    def covariance(self, step: int) -> Floats:
        """(G, G), of the errors at this position among the steps."""
        count = self.mean.shape[1]
        what = f"the {count:,} × {count:,} covariance of a forecast's errors"
        require(16 * count**2, None, what, "total() and sample() need no such matrix")
        covariance = np.zeros((count, count))
        for loadings, specific in self._at(step):
            if specific:
                covariance[np.diag_indices(count)] += np.square(loadings).sum(axis=1)
            else:
                covariance += loadings @ loadings.T
        unknown = np.isnan(self.mean[step])
        covariance[unknown] = np.nan
        covariance[:, unknown] = np.nan
        return covariance

    def covariance_of(self, step: int, series: Ints) -> "StepCovariance":
        """The covariance of these series' errors at one step, without its matrix."""
        variances = np.zeros(len(series))
        columns = [np.zeros((len(series), 0))]
        for loadings, specific in self._at(step):
            if specific:
                variances += np.square(loadings[series]).sum(axis=1)
            else:
                columns.append(loadings[series])
        return StepCovariance(variances, np.hstack(columns))

    def total(self, weights: Floats) -> "Prediction":
        """The forecast of the weighted sum over series. A series of weight zero need not have a forecast."""
        counted = weights != 0
        mean = self.mean[:, counted] @ weights[counted]
        return _with_variance(mean[:, None], partial(_summed, self.shocks, weights))

    def cumulative(self) -> "Prediction":
        """The forecast of the running sums over steps."""
        return _with_variance(self.mean.cumsum(axis=0), partial(_accumulated, self.shocks, len(self.mean)))

    def given(self, values: Floats) -> "Prediction":
        """Conditional on those of the values (h, G) that are not NaN."""
        steps, series = np.nonzero(~np.isnan(values))
        if not len(steps):
            return self
        what = f"a forecast given {len(steps):,} values"
        require(40 * self.mean.size * len(steps), None, what, "give fewer values, or forecast fewer steps")
        with_given = self._covariances_with(steps, series)
        gain = kalman_gain(with_given, with_given[series, steps])
        gain[series, steps] = np.eye(len(steps))
        mean = self.mean + (gain @ (values[steps, series] - self.mean[steps, series])).T
        mean[steps, series] = values[steps, series]
        return _with_variance(mean, partial(_conditioned, self.shocks, gain, steps, series))

    def cached(self) -> "Prediction":
        """The same, with the shocks kept in memory for many questions."""
        kept = list(self.shocks())
        return replace(self, shocks=kept.copy)

    def errors(self, draws: int, rng: np.random.Generator) -> Floats:
        """Normal draws of the errors, (draws, h, G)."""
        steps, count = self.mean.shape
        require(16 * draws * steps * count, None, f"{draws:,} draws of the forecast", "ask for fewer at once")
        errors = np.zeros((count, steps, draws))
        for shocks in self.shocks():
            rank = shocks.loadings.shape[2]
            if not shocks.specific:
                errors[:, shocks.steps] += times(shocks.loadings, rng.standard_normal((rank, draws)))
                continue
            # A few series at a time, so that their draws stay in the processor's cache.
            for start in range(0, count, _SERIES_AT_ONCE):
                series = slice(start, start + _SERIES_AT_ONCE)
                loadings = shocks.loadings[series]
                errors[series, shocks.steps] += loadings @ rng.standard_normal((len(loadings), rank, draws))
        return errors.T

    def _at(self, step: int) -> Iterator[tuple[Floats, bool]]:
        for shocks in self.shocks():
            if shocks.first <= step < shocks.steps.stop:
                yield shocks.loadings[:, step - shocks.first], shocks.specific

    def _covariances_with(self, steps: Ints, series: Ints) -> Floats:
        """(G, h, m): of every error with each of these m."""
        covariances = np.zeros((*self.mean.shape[::-1], len(steps)))
        for shocks in self.shocks():
            loadings = shocks.padded(len(self.mean))
            chosen = loadings[series, steps]
            if shocks.specific:
                within_series = np.einsum("msr,mr->ms", loadings[series], chosen)
                covariances[series, :, np.arange(len(steps))] += within_series
            else:
                covariances += times(loadings, chosen.T)
        return covariances


class StepCovariance(NamedTuple):
    """V = diag(specific) + shared sharedᵀ."""

    specific: Floats
    shared: Floats

    def total_variance(self) -> float:
        return self.specific.sum() + np.square(self.shared.sum(axis=0)).sum()

    def log_determinant_and_distance(self, errors: Floats) -> tuple[float, float]:
        """log |V| and eᵀV⁻¹e, by Woodbury's identity where that costs less. NaN if V is singular."""
        count, rank = self.shared.shape
        variances = self.specific + np.square(self.shared).sum(axis=1)
        if rank < count and (self.specific > _LEAST_SHARE * variances).all():
            deviations = np.sqrt(self.specific)
            whitened = self.shared / deviations[:, None]
            standardised = errors / deviations
            projected = whitened.T @ standardised
            inner = np.eye(rank) + whitened.T @ whitened
            distance = standardised @ standardised - projected @ np.linalg.solve(inner, projected)
            return np.log(self.specific).sum() + np.linalg.slogdet(inner)[1], float(distance)
        try:
            root = np.linalg.cholesky(np.diag(self.specific) + self.shared @ self.shared.T)
        except np.linalg.LinAlgError:
            return np.nan, np.nan
        pivots = root.diagonal() ** 2
        if (pivots < _LEAST_SHARE * variances).any():
            return np.nan, np.nan
        return np.log(pivots).sum(), np.square(solve_triangular(root, errors, lower=True)).sum()


def times(stack: Floats, matrix: Floats) -> Floats:
    """stack @ matrix as one product, which NumPy would take slice by slice."""
    return np.tensordot(stack, matrix, 1)


def kalman_gain(with_seen: Floats, of_seen: Floats) -> Floats:
    """Cov(e, seen) Cov(seen)⁺. The rank is judged on the correlations, so that units never matter."""
    units = np.sqrt(of_seen.diagonal().clip(np.finfo(float).tiny))
    inverse = np.linalg.pinv(of_seen / units / units[:, None], hermitian=True)
    return times(with_seen / units, inverse) / units


def _with_variance(mean: Floats, source: Source) -> Prediction:
    variance = np.zeros_like(mean)
    for shocks in source():
        variance[shocks.steps] += np.einsum("isr,isr->si", shocks.loadings, shocks.loadings)
    variance[np.isnan(mean)] = np.nan
    return Prediction(mean, variance, source)


def _summed(source: Source, weights: Floats) -> Iterator[Shocks]:
    for first, loadings, specific in source():
        if specific:
            weighted = np.einsum("i,isr->sir", weights, loadings, order="C")
            summed = weighted.reshape(len(weighted), -1)
        else:
            summed = np.tensordot(weights, loadings, 1)
        yield Shocks(first, summed[None], specific=False)


def _accumulated(source: Source, steps: int) -> Iterator[Shocks]:
    for shocks in source():
        onwards = np.pad(shocks.loadings, ((0, 0), (0, steps - shocks.steps.stop), (0, 0)))
        yield shocks._replace(loadings=onwards.cumsum(axis=1))


def _conditioned(source: Source, gain: Floats, steps: Ints, series: Ints) -> Iterator[Shocks]:
    """The errors e - gain e_given. Through the gain, a given series' specific shocks reach every series."""
    length = gain.shape[1]
    for shocks in source():
        loadings = shocks.padded(length)
        chosen = loadings[series, steps]
        if not chosen.any():
            yield shocks
        elif not shocks.specific:
            yield Shocks(0, loadings - times(gain, chosen), specific=False)
        else:
            for one in np.unique(series[chosen.any(axis=1)]):
                of_one = -times(gain[:, :, series == one], chosen[series == one])
                of_one[one] += loadings[one]
                loadings[one] = 0.0
                yield Shocks(0, of_one, specific=False)
            yield Shocks(0, loadings, specific=True)
