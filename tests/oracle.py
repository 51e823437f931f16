"""Dense GLS on the stacked model: the definition that every algorithm is held to.

It shares no code with tvpdist. Its arguments are:

- `x`: a list of (T, k_i) arrays.
- `sigma`: one (G, G) matrix, or one for each period. It may be singular, unless the data are then redundant.
- `drift`: a list of blocks, one (K, K) matrix, or one for each of the T - 1 steps.
- `prior`: (mean, cov) of β in the first period, with a (K, K) cov. With a third item, a matrix of K columns,
  they are the mean and covariance of that matrix times β, and all other directions are diffuse.
- `transition`: the (K, K) matrix F in β[t] = F β[t-1] + η[t]; by default the identity.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg


class Fit(NamedTuple):
    params: np.ndarray
    bse: np.ndarray
    cov: np.ndarray
    llf: float


def _observations(y, x, sigma, periods, prior):
    """The values, their rows of regressors, their periods, and the covariance of their own errors."""
    count = y.shape[1]
    when = np.repeat(periods, count)
    who = np.tile(np.arange(count), len(periods))
    values = y[periods].ravel()
    design = np.vstack([linalg.block_diag(*[block[t] for block in x]) for t in periods])
    seen = np.isfinite(values) & np.isfinite(design).all(axis=1)
    values, design, when, who = (array[seen] for array in (values, design, when, who))
    sigma = np.broadcast_to(sigma, (len(y), count, count))
    errors = sigma[when[:, None], who[:, None], who] * (when[:, None] == when)
    if prior is not None:
        rows = prior[2] if len(prior) > 2 else np.eye(design.shape[1])
        values = np.r_[values, prior[0]]
        design = np.r_[design, rows]
        when = np.r_[when, np.full(len(rows), periods[0])]
        errors = linalg.block_diag(errors, prior[1])
    return values, design, when, errors


def _full(drift):
    return linalg.block_diag(*drift) if isinstance(drift, list) else np.asarray(drift)


def stacked(y, x, sigma, drift, at, periods, prior=None):
    """y = X beta_at + e and Cov(e). A prior is more observations, of beta in the first of `periods`."""
    values, design, when, omega = _observations(y, x, sigma, periods, prior)
    drift = _full(drift)
    if drift.ndim == 3:
        for t, step in enumerate(drift):
            crossing = design * (when > t if t >= at else when <= t)[:, None]
            omega = omega + crossing @ step @ crossing.T
        return values, design, omega
    lag = when - at
    steps = np.minimum(abs(lag)[:, None], abs(lag)) * (lag[:, None] * lag > 0)
    return values, design, omega + steps * (design @ drift @ design.T)


def _independent_columns(design):
    size = design.shape[1]
    if not len(design):
        return []
    if np.linalg.matrix_rank(design, rtol=1e-11) == size:
        return list(range(size))
    basis = []
    for column in range(size):
        if np.linalg.matrix_rank(design[:, [*basis, column]], rtol=1e-11) > len(basis):
            basis.append(column)
    return basis


def _is_singular(omega):
    try:
        return bool((np.linalg.cholesky(omega).diagonal() ** 2 < 1e-13 * omega.diagonal()).any())
    except np.linalg.LinAlgError:
        return True


def _predicted(values, design, omega, observed, weights, own=0.0, shared=None):
    """The best linear unbiased prediction of weights · b + u, where values = design · b + e.

    `omega` is Cov(e), `own` is Cov(u) and `shared` is Cov(e, u). `observed` counts the values that are data.
    """
    basis = _independent_columns(design)
    unknown = np.ones(len(weights), bool)
    if basis:
        unknown = (abs(weights @ linalg.null_space(design, rcond=1e-11)) >= 1e-9).any(axis=1)
    design = design[:, basis]
    weights = weights[:, basis]
    if shared is None:
        shared = np.zeros((len(values), len(weights)))
    if _is_singular(omega):
        # Adding noise to b, about which nothing is known, changes nothing and makes Ω regular (Rao, 1971).
        omega = omega + design @ design.T
        shared = shared + design @ weights.T
        own = own + weights @ weights.T
    root = np.linalg.cholesky(omega)
    values, design, shared = (np.linalg.solve(root, array) for array in (values, design, shared))
    q, r = np.linalg.qr(design)
    residuals = values - q @ (q.T @ values)
    carried = weights @ np.linalg.inv(r)
    params = carried @ (q.T @ values) + shared.T @ residuals
    rest = carried - shared.T @ q
    cov = own - shared.T @ shared + rest @ rest.T
    log_det = np.log(root.diagonal()).sum() + np.log(abs(r.diagonal())).sum()
    llf = -0.5 * (observed * np.log(2 * np.pi) + residuals @ residuals) - log_det
    params[unknown] = np.nan
    cov[unknown] = cov[:, unknown] = np.nan
    return Fit(params, np.sqrt(cov.diagonal().clip(0.0)), cov, llf)


def _with_transition(y, x, sigma, drift, at, periods, prior, transition):
    """The unknown is β in the first of `periods`, so that the transition is never inverted."""
    values, rows, when, omega = _observations(y, x, sigma, periods, prior)
    size = len(transition)
    steps = np.broadcast_to(_full(drift), (len(y) - 1, size, size))
    powers = np.array([np.linalg.matrix_power(transition, n) for n in range(len(y))])

    def effect(period):
        """On each value, of a change of β in that period."""
        return np.einsum("nj,njl->nl", rows * (when >= period)[:, None], powers[(when - period).clip(0)])

    own = np.zeros((size, size))
    shared = np.zeros(rows.shape)
    for t in range(periods[0] + 1, max(at, periods[-1]) + 1):
        moved = effect(t)
        omega = omega + moved @ steps[t - 1] @ moved.T
        if t <= at:
            own += powers[at - t] @ steps[t - 1] @ powers[at - t].T
            shared += moved @ steps[t - 1] @ powers[at - t].T
    observed = len(values) - (0 if prior is None else len(prior[1]))
    return _predicted(values, effect(periods[0]), omega, observed, powers[at - periods[0]], own, shared)


def gls(y, x, sigma, drift, at, periods=None, prior=None, transition=None):
    """The estimate of beta at position `at` from `periods` (all by default); NaN where not identified."""
    periods = np.arange(len(y)) if periods is None else np.asarray(periods)
    if transition is not None:
        return _with_transition(y, x, sigma, drift, at, periods, prior, transition)
    values, design, omega = stacked(y, x, sigma, drift, at, periods, prior)
    observed = len(values) - (0 if prior is None else len(prior[1]))
    return _predicted(values, design, omega, observed, np.eye(design.shape[1]))


def span(job, at, count):
    """The periods, of `count`, that a job uses. `job` is "filter", "smooth" or the length of a window."""
    if job == "smooth":
        return range(count)
    return range(0 if job == "filter" else max(0, at - job + 1), at + 1)


def path(y, x, sigma, drift, job, prior=None, transition=None):
    """(params, bse), each (T, K)."""
    fits = [gls(y, x, sigma, drift, t, span(job, t, len(y)), prior, transition) for t in range(len(y))]
    return np.array([fit.params for fit in fits]), np.array([fit.bse for fit in fits])


def discounted(y, x, sigma, forgetting, at, last=None, prior=None):
    """The filter with forgetting: constant coefficients, and a period's weight is forgetting ** its age.

    Uses the periods up to `last`, by default `at`.
    """
    growth = forgetting ** (np.arange(len(y)) - at)
    size = sum(block.shape[1] for block in x)
    prior = prior and (prior[0], prior[1] * growth[0])
    periods = range((at if last is None else last) + 1)
    return gls(y, x, sigma * growth[:, None, None], np.zeros((size, size)), at, periods, prior)


def forgetting_drift(y, x, sigma, forgetting, prior=None):
    """The steps of the random walk that forgetting amounts to: (1 / forgetting - 1) times P[t|t]."""
    fits = [discounted(y, x, sigma, forgetting, t, prior=prior) for t in range(len(y) - 1)]
    return (1 / forgetting - 1) * np.array([fit.cov for fit in fits])
