"""How an estimated noise was obtained."""

import math
from dataclasses import dataclass

_SHOWN = 3


@dataclass(frozen=True)
class Estimation:
    """What `estimate_noise` did, and how well it went. The fields' names are keys of the stored formats."""

    #: "diagonal", "shrinkage", "factor" or "full": the kind that was used, never "auto".
    sigma: str
    #: "diagonal", "scalar" or "full".
    drift: str
    #: Variances and covariances that were estimated.
    parameters: int
    #: Observed values.
    nobs: int
    #: Coefficients that the data, and no prior, had to determine.
    diffuse: int = 0
    #: The system's log-likelihood at the estimate; None unless the estimate maximises it.
    llf: float | None = None
    #: Whether "auto" chose the kind of sigma.
    automatic: bool = False
    constant: tuple[str, ...] = ()
    factors: int | None = None
    #: The share by which the correlations were pulled towards zero.
    shrinkage: float | None = None
    iterations: int = 0
    #: Equations whose maximisation stopped early.
    not_converged: tuple[str, ...] = ()
    #: (equation, regressor) for each drift variance that was estimated as exactly zero.
    zero_drift: tuple[tuple[str, str], ...] = ()
    #: Equations whose error variance was estimated as zero.
    zero_sigma: tuple[str, ...] = ()
    #: Equations too short to show drift. Those with no observation to spare borrow an error variance.
    too_short: tuple[str, ...] = ()
    #: "ml" or "bayes".
    estimator: str = "ml"
    #: The decays of the variances and of the correlations; None where they are constant.
    volatility: float | None = None
    correlation_decay: float | None = None
    #: Of a VAR's Minnesota start, for own lags and for the others.
    tightness: tuple[float, float] | None = None
    #: Regressors whose coefficients, over all equations, are as likely to be constant as to drift.
    still: tuple[str, ...] = ()
    #: The given factor that takes the place of the drift.
    forgetting: float | None = None
    #: Whether the correlations were shrunk further, because the errors' common shocks last.
    lasting: bool = False
    #: Of the Student t that forecast errors follow; None if they are taken to be normal.
    degrees_of_freedom: float | None = None
    #: Equations that were constant or absent, whose variances are learnt as their values arrive.
    learning: tuple[str, ...] = ()
    #: Regressors whose coefficients have a common start, and those with a common drift.
    shared_start: tuple[str, ...] = ()
    shared_drift: tuple[str, ...] = ()
    #: Whether the errors have common shocks; None if nothing shared was looked for.
    shared_shocks: bool | None = None

    @property
    def converged(self) -> bool:
        return not self.not_converged

    @property
    def aic(self) -> float | None:
        return None if self.llf is None else self.criteria(self.llf)[0]

    @property
    def bic(self) -> float | None:
        return None if self.llf is None else self.criteria(self.llf)[1]

    def criteria(self, llf: float) -> tuple[float, float]:
        """AIC and BIC for a run's log-likelihood. Each diffuse coefficient counts as a parameter."""
        count = self.parameters + self.diffuse
        return 2 * count - 2 * llf, count * math.log(max(self.nobs, 1)) - 2 * llf

    @property
    def method(self) -> str:
        """One line on how the noise was obtained."""
        if self.sigma == "full":
            return f"joint maximum likelihood, full sigma, {self.drift} drift"
        how = "pooled posterior means" if self.estimator == "bayes" else "maximum likelihood per regression"
        moves = f"{self.drift} drift" if self.forgetting is None else f"forgetting {self.forgetting:g}"
        return f"{how}, {moves}, {self._sigma_text()}"

    def remarks(self) -> list[str]:
        """A short line for each thing that a reader of the results should know."""
        lines = []
        if self.volatility:
            lines.append(f"Variances follow past errors, with decay {self.volatility:g}")
        if self.correlation_decay:
            lines.append(f"Correlations follow past errors, with decay {self.correlation_decay:g}")
        if self.estimator == "bayes" and self.volatility is None:
            lines.append("Variances are constant")
        if self.degrees_of_freedom:
            freedom = self.degrees_of_freedom
            lines.append(f"Forecast errors are Student t with {freedom:.1f} degrees of freedom")
        if self.shared_shocks is not None:
            lines.append(self._shared_text())
        if self.lasting:
            lines.append("Common shocks last, so they are not errors: the correlations were shrunk further")
        if self.tightness:
            own, cross = self.tightness
            lines.append(f"Minnesota start: tightness {own:.2g} for own lags, {cross:.2g} for the others")
        findings = {
            "Maximisation did not converge": self.not_converged,
            "Drift variances at zero": [f"{equation}: {name}" for equation, name in self.zero_drift],
            "Error variances at zero": self.zero_sigma,
            "Too few observations to estimate a drift": self.too_short,
            "Shared start": self.shared_start,
            "Shared drift": self.shared_drift,
            "Constant or absent, so the variance is learnt later": self.learning,
            "Held constant": self.constant,
            "No sign of drift": self.still,
        }
        for finding, names in findings.items():
            if names:
                more = ", ..." if len(names) > _SHOWN else ""
                lines.append(f"{finding} ({len(names):,}): {', '.join(names[:_SHOWN])}{more}")
        return lines

    def _sigma_text(self) -> str:
        if self.sigma == "shrinkage":
            percent = 100 * (self.shrinkage or 0)
            digits = ".3g" if self.estimator == "bayes" else ".0f"
            return f"correlations shrunk by {percent:{digits}}%"
        if self.sigma == "factor":
            noun = "factor" if self.factors == 1 else "factors"
            chosen = " (chosen automatically)" if self.automatic else ""
            return f"sigma with {self.factors} {noun}{chosen}"
        return "diagonal sigma"

    def _shared_text(self) -> str:
        parts = {"start": self.shared_start, "drift": self.shared_drift, "shocks": self.shared_shocks}
        shared = ", ".join(name for name, found in parts.items() if found)
        separate = ", ".join(name for name, found in parts.items() if not found)
        text = f"Shared by the equations: {shared or 'nothing'}"
        return f"{text}; not shared: {separate}" if separate else text

    def __str__(self) -> str:
        head = self.method
        if self.estimator != "bayes":
            head += f"; {self.parameters:,} parameters"
            if self.converged:
                head += "; converged"
        lines = [head]
        if self.llf is not None:
            lines.append(f"llf {self.llf:.4f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}")
        return "\n".join([*lines, *self.remarks()])
