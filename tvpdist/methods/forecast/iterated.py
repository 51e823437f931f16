"""Forecasts in which some regressors are earlier values of y, as in a VAR.

The forecasts iterate the estimated coefficients. Let z hold the latest values of all series, d be its error,
and δ that of the coefficients in the coming period. Equation i's forecast error is

    A_i d + x_i δ_i + d·δ_i + ε_i,

where A_i has its coefficients of the lags. The recursion carries Cov(d) and Cov(d, δ), and takes the third
term's moments as if d and δ were jointly normal. The first step is exact, since d = 0 there.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.errors import InputError
from tvpdist.memory import require
from tvpdist.methods.forecast.inputs import ForecastInputs
from tvpdist.methods.forecast.joint import Prediction, Shocks, kalman_gain
from tvpdist.noise.factors import dense_sigma
from tvpdist.panel.layout import named


def predict(inputs: ForecastInputs, x: Floats, places: Ints) -> Prediction:
    """For the regressors (h, K) of consecutive periods, with NaN for the lags that are not yet known."""
    count = len(inputs.layout.equations)
    longest_lag = places.max() // count + 1
    unknown_lags = np.full(count * longest_lag, np.nan)
    return Iteration(inputs, places, unknown_lags, x, edge=np.empty((0, count))).prediction()


@dataclass(frozen=True, eq=False)
class Iteration:
    """The forecast of consecutive periods. z holds lag 1 of all G series, then lag 2, and so on."""

    inputs: ForecastInputs
    #: (K,): each regressor's place in z, or -1 if it is no lag.
    places: Ints
    #: z at the start.
    lagged: Floats
    #: The regressors of the edge's periods and then of the steps. A lag that is NaN is taken from z.
    x: Floats
    #: (e, G): the ragged edge, which is the sample's last periods from the first that lacks a value. Each
    #: is forecast, and then conditioned on the values that it does have.
    edge: Floats
    #: (G,): the errors' scale in those.
    edge_scale: Floats | None = None
    #: Whether to refuse a forecast that is not identified. Otherwise it is NaN.
    strict: bool = False

    def prediction(self) -> Prediction:
        """The means and variances need only the lags. The joint covariance waits until it is asked for."""
        mean, variance, _ = self._iterated(remembered=0)
        return Prediction(mean, variance, self._shocks)

    def _shocks(self) -> Iterator[Shocks]:
        yield Shocks(0, self._root, specific=False)

    @cached_property
    def _root(self) -> Floats:
        """(G, h, hG). If z remembers all the steps, the last Cov(d) is their joint covariance."""
        steps = len(self.inputs.ahead)
        count = len(self.inputs.layout.equations)
        size = steps * count
        _, _, lag_covariance = self._iterated(remembered=size)
        covariance = lag_covariance[:size, :size]
        units = np.sqrt(covariance.diagonal().clip(np.finfo(float).tiny))
        correlations = covariance / units / units[:, None]
        try:
            root = np.linalg.cholesky(correlations)
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(correlations)
            root = vectors * np.sqrt(values.clip(0))
        latest_first = (root * units[:, None]).reshape(steps, count, size)
        return latest_first[::-1].swapaxes(0, 1)

    def _iterated(self, remembered: int) -> tuple[Floats, Floats, Floats]:
        """The means and variances (h, G), and the last Cov(d), for a z that grows to `remembered` values."""
        inputs = self.inputs
        edge = self.edge
        layout = inputs.layout
        count = len(layout.equations)
        width = int(layout.widths.max())
        longest = max(remembered, len(self.lagged))
        needed = 32 * (count * width + longest) ** 2
        require(needed, None, "a forecast that iterates lags", "use fewer series, lags or steps")
        moments = _Moments(inputs, self.places, self.lagged, longest)
        sigma = dense_sigma(inputs.noise.sigma)
        mean, variance = np.empty((2, len(inputs.ahead), count))
        # Negative steps are the periods of the edge.
        for step, given in enumerate(self.x, -len(edge)):
            scale = self.edge_scale
            if step >= 0:
                moments.drift()
                scale = None if inputs.scale is None else inputs.scale[step]
            error_covariance = sigma if scale is None else sigma * np.outer(scale, scale)
            if step >= 0 and inputs.unknown is not None:
                added = moments.covariance_from_regressors(inputs.unknown.deviations(step))
                error_covariance = error_covariance + added
            row = np.where(np.isnan(given) & (self.places >= 0), moments.lagged[self.places], given)
            moments.advance(self._identified(row, step, moments.unidentified), error_covariance)
            if step >= 0:
                mean[step] = moments.lagged[:count]
                variance[step] = moments.lag_covariance.diagonal()[:count]
            elif step == -len(edge):
                # The coefficients have already learnt from this period: only its errors are news.
                moments.condition(edge[step], np.pad(error_covariance, (0, len(moments.lagged) - count)))
            else:
                moments.condition(edge[step], moments.lag_covariance)
        variance[np.isnan(mean)] = np.nan
        return mean, variance, moments.lag_covariance

    def _identified(self, row: Floats, step: int, unidentified: Ints) -> Floats:
        """The regressors, with NaN for each equation whose forecast from them is not identified."""
        if not len(unidentified):
            return row
        inputs = self.inputs
        advanced = inputs.noise.state_equation.advanced(max(step + 1, 0))
        mean, _ = inputs.posterior.project(advanced.carried_back(np.nan_to_num(row)[None]))
        lost = np.isnan(mean[0])
        if self.strict and lost.any():
            names = named(inputs.layout, unidentified)
            raise InputError(f"the forecast depends on coefficients that are not identified ({names})")
        return np.where(lost.repeat(inputs.layout.widths), np.nan, row)


class _Moments:
    """The recursion's state. Coefficients are indexed by (equation, regressor)."""

    def __init__(self, inputs: ForecastInputs, places: Ints, lagged: Floats, longest: int) -> None:
        self.inputs = inputs
        self.longest = longest
        params = inputs.posterior.estimates()[0]
        self.unidentified = np.flatnonzero(np.isnan(params))
        if len(self.unidentified):
            params, covariance = inputs.posterior.particular()
        else:
            covariance = inputs.posterior.covariance()
        self.coefficients = inputs.by_equation(params)
        #: Cov(δ), and what each period's drift adds to it.
        self.coefficient_covariance = self._by_equations(covariance)
        self.drift_covariance = self._by_equations(inputs.noise.state_equation.drift_matrix())
        self.lagged = lagged
        #: Cov(d) and Cov(d, δ).
        self.lag_covariance = np.zeros((len(lagged), len(lagged)))
        self.cross_covariance = np.zeros((len(lagged), *self.coefficients.shape))
        #: (G, k): each regressor's place in z. It is -1 for what is no lag, and for the padding.
        self.places = inputs.by_equation(places + 1) - 1

    def drift(self) -> None:
        """Move the coefficients on by one period."""
        equation = self.inputs.noise.state_equation
        if equation.transition is not None:
            self.coefficients = self._moved(self.coefficients)
            moved = self._moved(self.coefficient_covariance)
            self.coefficient_covariance = self._moved(moved.transpose(2, 3, 0, 1))
            moved = self._moved(self.cross_covariance.transpose(1, 2, 0))
            self.cross_covariance = moved.transpose(2, 0, 1)
        if equation.growth != 1.0:
            self.coefficient_covariance *= equation.growth
        self.coefficient_covariance += self.drift_covariance

    def covariance_from_regressors(self, deviations: Floats) -> Floats:
        """(G, G): what these shocks to unknown regressors add to the errors' covariance."""
        rows = self.inputs.by_equation(deviations.T)
        effects = np.einsum("ia,iac->ic", self.coefficients, rows)
        of_coefficients = np.einsum(
            "iac,iajb,jbc->ij", rows, self.coefficient_covariance, rows, optimize=True
        )
        return effects @ effects.T + of_coefficients

    def advance(self, row: Floats, error_covariance: Floats) -> None:
        """Put at the head of z the forecast from these regressors (K,), with these errors' covariance."""
        count, width = self.coefficients.shape
        x = self.inputs.by_equation(row)
        forecast = (self.coefficients * x).sum(axis=1)
        x = np.nan_to_num(x)
        # A, whose row i has equation i's coefficient of each value in z.
        slopes = np.zeros((count, len(self.lagged)))
        equations, regressors = np.nonzero(self.places >= 0)
        places = self.places[equations, regressors]
        np.add.at(slopes, (equations, places), self.coefficients[equations, regressors])
        # The covariances of the new forecast errors: with δ, with d, and with each other.
        direct = (x[:, None] @ self.coefficient_covariance.reshape(count, width, -1)).reshape(
            count, count, width
        )
        with_coefficients = np.tensordot(slopes, self.cross_covariance, 1) + direct
        with_lags = slopes @ self.lag_covariance + np.einsum("nia,ia->in", self.cross_covariance, x)
        with_each_other = with_lags @ slopes.T + np.einsum("ijb,jb->ij", with_coefficients, x)
        with_each_other += error_covariance
        with_each_other += self._product_moments()
        # The oldest values leave z.
        kept = min(len(self.lagged), self.longest - count)
        with_lags = with_lags[:, :kept]
        self.lagged = np.r_[forecast, self.lagged[:kept]]
        self.lag_covariance = np.block(
            [[with_each_other, with_lags], [with_lags.T, self.lag_covariance[:kept, :kept]]]
        )
        self.cross_covariance = np.concatenate([with_coefficients, self.cross_covariance[:kept]])

    def condition(self, y: Floats, news: Floats) -> None:
        """Learn the values of the latest y that are not NaN. The covariance `news` sets the gain."""
        seen = np.flatnonzero(~np.isnan(y))
        gain = kalman_gain(news[:, seen], news[np.ix_(seen, seen)])
        gain[seen] = np.eye(len(seen))
        # With J = I - gain, Cov(d) becomes J Cov(d) Jᵀ, which holds for any gain.
        halfway = self.lag_covariance - gain @ self.lag_covariance[seen]
        self.lagged = self.lagged + gain @ (y[seen] - self.lagged[seen])
        self.lag_covariance = halfway - halfway[:, seen] @ gain.T
        self.cross_covariance = self.cross_covariance - np.tensordot(gain, self.cross_covariance[seen], 1)

    def _product_moments(self) -> Floats:
        """E[(d·δ_i)(d·δ_j)] for jointly normal d and δ, by Isserlis' theorem."""
        is_lag = self.places >= 0
        if (self.places == self.places[0]).all():
            # As in a VAR, every equation has the same lags, and nothing of order K² need be gathered.
            places = self.places[0]
            is_lag = is_lag[0]
            lag_covariance = self.lag_covariance[np.ix_(places, places)] * np.outer(is_lag, is_lag)
            cross = self.cross_covariance[places] * is_lag[:, None, None]
            bias = np.einsum("aia->i", cross)
            direct = (self.coefficient_covariance @ lag_covariance[:, :, None]).sum(axis=(1, 3))
            crossed = np.tensordot(cross, cross, ((2, 0), (0, 2)))
        else:
            lag_covariance = self.lag_covariance[self.places][:, :, self.places] * np.multiply.outer(
                is_lag, is_lag
            )
            cross = self.cross_covariance[self.places] * is_lag[:, :, None, None]
            bias = np.einsum("iaia->i", cross)
            direct = np.einsum("iajb,iajb->ij", lag_covariance, self.coefficient_covariance)
            crossed = np.einsum("iajb,jbia->ij", cross, cross)
        return direct + crossed + np.outer(bias, bias)

    def _by_equations(self, covariance: Floats) -> Floats:
        """A symmetric (K, K) matrix as (G, k, G, k)."""
        rows = self.inputs.by_equation(covariance)
        return np.array(self.inputs.by_equation(rows.transpose(2, 0, 1)), order="C")

    def _moved(self, values: Floats) -> Floats:
        """F times an array whose first two axes are those of the coefficients."""
        flat = self.inputs.flat(values)
        moved = self.inputs.noise.state_equation.moved(flat.reshape(len(flat), -1))
        return self.inputs.by_equation(moved.reshape(flat.shape))
