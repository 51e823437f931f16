"""The smoothed means of all simulated samples at once: the covariance form's gains act on a matrix.

The filter's recursion runs on its error b - β, which needs only the simulated steps and errors, in a basis
θ = R β in which each regression's rows have unit length on average.

Where there is no prior, P starts at I, and more samples carry the effect of the unknown start, as
`covariance.augmented` describes. In place of the form's monitor, the user's own y is one more sample: if its
means differ from the job's, digits were lost.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from tvpdist.arrays import Floats, Ints
from tvpdist.methods.dense.covariance.augmented import AugmentedFilter, given_start, start_estimates
from tvpdist.methods.dense.covariance.basis import plain_basis
from tvpdist.methods.dense.covariance.means import step_back
from tvpdist.methods.dense.covariance.state import Basis, Gains, gains_for
from tvpdist.methods.dense.records import paths_for
from tvpdist.methods.draws.simulation import Simulation, observed
from tvpdist.methods.protocol import Model
from tvpdist.noise import Prior, StateEquation
from tvpdist.noise.factors import dense_sigma, error_variances
from tvpdist.noise.state_equation import block_diagonal, diagonal_blocks
from tvpdist.parallel.pools import Handle, SpillingPool

#: In standard errors, between the means of the user's y here and in the job.
_AGREEMENT = 1e-6


def working_bytes(model: Model, draws: int) -> int:
    count = len(model.panel.layout.equations)
    size = int(model.panel.layout.offsets[-1])
    squares = 1  # matrices of order K
    if _is_diffuse(model.prior):
        squares += 6
    if model.state_equation.coupled:
        squares += 3
    return 8 * (squares * size**2 + 4 * count**2 + 8 * size * draws + 3 * size * len(model.panel))


def flops(model: Model, draws: int) -> float:
    count = len(model.panel.layout.equations)
    size = int(model.panel.layout.offsets[-1])
    # An unknown start is K more samples.
    for_gains = 6 * size if _is_diffuse(model.prior) else size
    return float(len(model.panel)) * count * size * (for_gains + 6 * draws)


def smoothing_errors(simulation: Simulation, kept: Ints, means: Floats, spare: int, out: Floats) -> bool:
    """Fill `out` (kept, K, draws), and say if it can be trusted. Gains beyond `spare` bytes spill."""
    model = simulation.model
    draws = simulation.draws
    noise = model.noise
    equation = model.state_equation
    y, x = observed(model)
    count = y.shape[1]
    size = x.shape[1]

    # The model in θ. A slope or a mean has no regressor, and takes the units of the coefficient it moves.
    typical_x = np.where(x.any(axis=0), x, equation.carried_back(x))
    R, inverse = _coordinates(typical_x, equation.offsets, error_variances(noise.sigma))
    basis = _basis(R, equation)
    design = np.ascontiguousarray(x @ inverse)
    transition = None if equation.transition is None else sparse.csr_array(R @ equation.moved(inverse))
    start = _start(model.prior, R, equation.offsets, draws)
    sigmas = np.array(dense_sigma(noise.sigma)[None]) if noise.sigma_path is None else noise.sigma_path

    # The pass forward. `filtered` and `u` have the rows of `start.means`; a draw's is its filter's error.
    filtered = start.means.copy()
    unknowns = len(filtered) - draws - 1
    moments = np.zeros((unknowns, len(filtered)))
    augmented = AugmentedFilter(basis, filtered)
    augmented.P[:] = start.covariance.toarray()
    paths = paths_for(1, count, size, estimates=False, se=False, errors=True)
    beta = np.zeros((size, draws))
    places = {t: place for place, t in enumerate(kept.tolist())}
    pool = SpillingPool(spare)
    periods = []
    for t, (step, disturbances) in enumerate(simulation):
        if t > 0 and transition is not None:
            augmented.move(transition)
        beta = equation.moved(beta) + step
        filtered[:draws] -= (R @ step).T
        if t in places:
            out[places[t]] = beta
        u = np.zeros((len(filtered), count))
        u[:draws] = disturbances.T
        u[draws] = y[t]
        u[:, np.isnan(y[t])] = 0.0
        now = slice(t, t + 1)
        gains = gains_for(1, count, size, count, size)
        sigma = sigmas[now] if len(sigmas) > 1 else sigmas
        if not augmented.run(y[now], design[now], sigma, u[None], gains, paths):
            return False
        moments += u[draws + 1 :] @ u.T
        if t > kept[0] or transition is not None:
            periods.append(pool.put(0, (*gains, u)))

    starts = start_estimates(moments) if unknowns else None
    backward = _BackwardPass(basis, pool, periods, starts)
    if transition is None:
        last = given_start(filtered, starts)
        last[:draws] += (R @ beta).T
        smoothed = zip(range(len(y) - 1, -1, -1), backward.from_last(last), strict=False)
    else:
        smoothed = zip(range(kept[-1] + 1), backward.from_first(start, transition), strict=False)
    users_means = np.empty((len(kept), size))
    for t, theta in smoothed:
        if t in places:
            estimates = inverse @ theta.T
            out[places[t]] -= estimates[:, :draws]
            users_means[places[t]] = estimates[:, draws]
    return _agree(users_means, means, out)


def _agree(found: Floats, expected: Floats, errors: Floats) -> bool:
    """Whether the means agree where they are identified. The draws' `errors` give the standard errors."""
    periods, _, draws = errors.shape
    deviations = np.sqrt(np.einsum("tkd,tkd->k", errors, errors) / (periods * draws))
    close = np.abs(found - expected) <= _AGREEMENT * deviations + 1e-12 * np.abs(expected)
    return bool((close | np.isnan(expected)).all())


class _Start(NamedTuple):
    #: Of θ: a row for each draw, one for the user's y, and one for each direction that is unknown.
    means: Floats
    covariance: Any


def _is_diffuse(prior: Prior | None) -> bool:
    return prior is None or prior.diffuse is not None


def _start(prior: Prior | None, R: Any, offsets: Ints, draws: int) -> _Start:
    size = int(offsets[-1])
    means = np.zeros((draws + 1, size))
    if prior is None:
        return _Start(np.vstack([means, np.eye(size)]), sparse.eye_array(size, format="csr"))
    root = sparse.csr_array(R @ prior.root(offsets))
    to_theta = R @ prior.inverse(offsets)
    means[draws] = to_theta @ prior.mean
    if prior.diffuse is not None:
        directions = np.linalg.qr(to_theta[:, np.flatnonzero(prior.diffuse)].toarray())[0]
        means = np.vstack([means, directions.T])
        root = sparse.hstack([root, sparse.csr_array(directions)], format="csr")
    return _Start(means, root @ root.T)


class _BackwardPass(NamedTuple):
    """The smoothed θ of the draws and of the user's y, one period after another. It uses up `periods`."""

    basis: Basis
    pool: SpillingPool
    #: The gains and the innovations of each.
    periods: list[Handle]
    #: The estimates of the start's unknown directions, if there are any.
    starts: Floats | None

    def from_last(self, means: Floats) -> Iterator[Floats]:
        """Of a random walk, going back from the filter's last `means`."""
        scores = np.zeros_like(means)
        yield means
        while self.periods:
            self._step(scores, means)
            yield means

    def from_first(self, start: _Start, transition: Any) -> Iterator[Floats]:
        """A transition may have no inverse. So the pass back finds the steps, and they are summed forward."""
        means = given_start(start.means, self.starts)
        scores = np.zeros_like(means)
        steps_back = []
        while self.periods:
            scores = np.ascontiguousarray(scores @ transition)
            undone = np.zeros_like(means)
            self._step(scores, undone)
            steps_back.append(self.pool.put(0, undone))
        steps_back.pop()  # the first period has no step before it
        means = means + scores @ start.covariance
        yield means
        while steps_back:
            means = means @ transition.T - self.pool.gather([steps_back.pop()])[0]
            yield means

    def _step(self, scores: Floats, means: Floats) -> None:
        """Add the latest period to the scores, and take its smoothed step off the means."""
        *gains, u = self.pool.gather([self.periods.pop()])[0]
        scratch = np.empty((2 * len(means), u.shape[1]))
        step_back(self.basis, Gains(*gains), 0, given_start(u, self.starts), scores, means, scratch)


def _basis(R: Any, equation: StateEquation) -> Basis:
    """The kernels are given θ's regressors, so their own R is I, and Q is θ's drift."""
    basis = plain_basis(equation.offsets)
    shocks = R @ equation.shocks()
    if equation.coupled:
        columns = shocks.toarray() if sparse.issparse(shocks) else shocks
        return basis._replace(groups=equation.offsets[[0, -1]], Q=columns @ columns.T)
    return basis._replace(Q=diagonal_blocks(shocks @ shocks.T, equation.offsets))


def _coordinates(x: Floats, offsets: Ints, variances: Floats) -> tuple[Any, Any]:
    """R and R⁻¹, from each regression's singular values. A direction that no row sees keeps its length."""
    R = np.zeros((offsets[-1], np.diff(offsets).max()))
    inverse = np.zeros_like(R)
    for low, high, variance in zip(offsets[:-1], offsets[1:], variances, strict=True):
        k = high - low
        unit = variance if variance > 0 else 1.0
        rows = x[:, low:high] / np.sqrt(unit * len(x))
        norms = np.linalg.norm(rows, axis=0)
        norms[norms == 0] = 1.0
        padded = np.pad(rows / norms, ((0, k), (0, 0)))  # so that there are k singular values
        _, values, directions = np.linalg.svd(padded, full_matrices=False)
        values[values < 1e-10] = 1.0
        R[low:high, :k] = values[:, None] * directions * norms
        inverse[low:high, :k] = (directions / norms).T / values
    return block_diagonal(R, offsets), block_diagonal(inverse, offsets)
