"""The state of bounded size, and the regressions that it belongs to."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tvpdist.arrays import Flags, Floats, Ints
from tvpdist.linalg.roots import block_roots
from tvpdist.methods.factor.schedule import Sharing
from tvpdist.methods.protocol import Model
from tvpdist.methods.sums import Sums
from tvpdist.noise import FactorCovariance, StateEquation
from tvpdist.store.sink import Bundle

#: An error with no specific part is given this share of its standard deviation. The effect on an
#: estimate is the square of it.
SMALLEST_SHARE = 1e-12
#: The store's names for the fields of `SharedState`.
_KEYS = ("design", "target", "factor", "shared")


class SharedState(NamedTuple):
    """z_i = R_i β_i + L_i v_i + U_i u, with v_i ~ N(0, I) each regression's own and u ~ N(0, I) shared.

    There is a row for each coefficient; R_i and L_i are upper triangular and left-aligned. After
    `of_width`, the arrays have the regression first and the coefficient second.
    """

    R: Floats  # (K, widest k)
    z: Floats  # (K,)
    L: Floats  # (K, widest k)
    U: Floats  # (K, rank)

    @classmethod
    def blank(cls, size: int, widest: int, rank: int = 0) -> "SharedState":
        R, L = np.zeros((2, size, widest))
        return cls(R, np.zeros(size), L, np.zeros((size, rank)))

    @classmethod
    def from_bundle(cls, bundle: Bundle) -> "SharedState":
        return cls(*(bundle[key] for key in _KEYS))

    def bundle(self) -> Bundle:
        return dict(zip(_KEYS, self, strict=True))

    def of_width(self, columns: Ints) -> "SharedState":
        """Copies of the regressions whose coefficients are `columns`, (regressions, k)."""
        k = columns.shape[1]
        parts = self.R[columns, :k], self.z[columns], self.L[columns, :k], self.U[columns]
        return SharedState(*map(np.ascontiguousarray, parts))

    def place(self, columns: Ints, some: "SharedState") -> None:
        """The reverse of `of_width`."""
        k = columns.shape[1]
        self.R[columns, :k] = some.R
        self.z[columns] = some.z
        self.L[columns, :k] = some.L
        self.U[columns] = some.U


@dataclass(frozen=True)
class Regressions:
    """All that the method needs of some regressions, but for their data."""

    widths: Ints
    loadings: Floats
    #: Of the specific errors.
    sd: Floats
    near_exact: Flags
    state_equation: StateEquation
    #: Blank if there is none.
    prior: SharedState
    #: Sums of coefficients whose variances are wanted in place of the paths.
    sums: Sums | None = None

    @property
    def sharing(self) -> Sharing:
        return Sharing(self.loadings.shape[1], self.common_roots.shape[1], self.prior.U.shape[1])

    @property
    def common_roots(self) -> Floats:
        common = self.state_equation.common_drift
        return np.empty((len(self.prior.z), 0)) if common is None else common

    @property
    def drift_roots(self) -> Floats:
        return self.state_equation.drift_roots

    @classmethod
    def of(cls, model: Model, sigma: FactorCovariance, near_exact: Flags) -> "Regressions":
        layout = model.panel.layout
        noise = model.noise
        widths = layout.widths
        offsets = layout.offsets
        loadings = np.asarray(sigma.loadings)
        prior = SharedState.blank(*noise.state_equation.drift_blocks.shape)
        if model.prior is not None:
            prior.R[:] = model.prior.rows(offsets)
            prior.z[:] = model.prior.mean
            prior.L[:] = block_roots(model.prior.blocks, offsets)
            if model.prior.common is not None:
                prior = prior._replace(U=model.prior.common)
        sd = np.maximum(np.sqrt(sigma.specific), SMALLEST_SHARE * np.linalg.norm(loadings, axis=1))
        regressions = cls(widths, loadings, sd, near_exact, noise.state_equation, prior)
        if regressions.sharing.steps or regressions.sharing.prior:
            return replace(regressions, prior=regressions._balanced_prior(layout.within))
        return regressions

    def _balanced_prior(self, within: Ints) -> SharedState:
        """With rows that have about the noise of an observation, whatever the regressors' units.

        Beside common parts a row may have no noise of its own, and compression then measures by the errors.
        """
        R, z, L, U = self.prior
        steps = R[np.arange(len(z)), within, None] * np.hstack([self.drift_roots, self.common_roots])
        deviations = np.linalg.norm(np.hstack([L, U, steps]), axis=1)
        errors = np.repeat(self.sd, self.widths)
        weights = np.divide(errors, deviations, out=np.ones_like(z), where=deviations > 0)
        weights[np.repeat(self.near_exact, self.widths)] = 1.0
        return SharedState(weights[:, None] * R, weights * z, weights[:, None] * L, weights[:, None] * U)

    def select(self, equations: slice | Ints, columns: slice | Ints) -> "Regressions":
        """These equations, whose coefficients are `columns`."""
        return Regressions(
            widths=self.widths[equations],
            loadings=self.loadings[equations],
            sd=self.sd[equations],
            near_exact=self.near_exact[equations],
            state_equation=self.state_equation.select(equations, columns, self.prior.R.shape[1]),
            prior=SharedState(*(values[columns] for values in self.prior)),
            sums=None if self.sums is None else self.sums.select(columns),
        )


def inverses(triangles: Floats) -> Floats:
    """Of each R or L. An empty row counts as a row of I: a state's other parts have nothing in it."""
    diagonal = np.arange(triangles.shape[1])
    filled = triangles.copy()
    filled[:, diagonal, diagonal] += triangles[:, diagonal, diagonal] == 0.0
    return np.asarray(np.linalg.inv(filled), float)


def groups(widths: Ints, members: Flags | None = None) -> list[tuple[Ints, Ints]]:
    """The regressions of each width k, among `members`, and their coefficients (regressions, k)."""
    starts = np.cumsum(widths) - widths
    wanted = widths if members is None else np.where(members, widths, 0)
    found = []
    for k in np.unique(wanted[wanted > 0]).tolist():
        equations = np.flatnonzero(wanted == k)
        found.append((equations, starts[equations, None] + np.arange(k)))
    return found
