"""One screen about a run, whatever its size."""

from typing import TYPE_CHECKING

import numpy as np

from tvpdist.arrays import Ints
from tvpdist.noise import FactorCovariance, Prior, record_of
from tvpdist.panel.layout import counted, named
from tvpdist.panel.panel import Panel
from tvpdist.panel.timeline import time_text
from tvpdist.report.diagnostics import diagnostics
from tvpdist.report.identification import never_identified
from tvpdist.report.labels import columns_by_regressor
from tvpdist.report.outliers import outlier_facts
from tvpdist.report.shown import ShownPaths
from tvpdist.report.tables import Summary, TextTable, laid_out, number, short

if TYPE_CHECKING:
    from tvpdist.run.finished import Run

_ROWS = 12
_COLUMNS = 3
_NOTES = 3
#: A wide panel is tested in a few groups of neighbouring equations, since a store reads those together.
_TESTED_GROUPS = 10
_GROUP_SIZE = 50
_TESTS = {"ljung_box_p": "Ljung-Box", "jarque_bera_p": "Jarque-Bera", "drift_robust_p": "no drift"}


def heading(run: "Run") -> str:
    """What the paths are."""
    if run.job.kind == "rolling":
        return f"Rolling coefficients: each period given a window of the last {run.job.window:,}"
    if run.job.kind == "filter":
        return "Filtered coefficients: each period given the data up to it"
    which = "each period" if run.origin is None else f"the last {counted(len(run.time), 'period')}"
    return f"Smoothed coefficients: {which} given all the data"


def summarise(run: "Run") -> Summary:
    facts = [*_sample(run), *_noise(run), *outlier_facts(run), *_fit(run)]
    return laid_out(heading(run), facts, [_coefficients(run), _tests(run.whole)])


def model_text(panel: Panel, prior: Prior | None, learnt: bool = False) -> str:
    kind = f"TVP-VAR with {counted(panel.lags, 'lag')}" if panel.lags else "TVP-SUR"
    equations = counted(len(panel.layout.equations), "equation")
    coefficients = counted(panel.layout.offsets[-1], "coefficient")
    if prior is not None:
        start = "with a prior"
    elif learnt:
        start = "with a learnt start"
    else:
        start = "no prior"
    return f"{kind}, {equations}, {coefficients}, {start}"


def allowance(run: "Run") -> str:
    """What the standard errors allow for."""
    record = run.noise.estimation
    causes = "errors of changing variance" if record_of(run.noise).dynamics.decay < 1 else "errors"
    if record is None:
        return f"allow for {causes} and drift, with the noise as given"
    if record.estimator == "bayes":
        return f"allow for {causes} and drift, with the noise at its posterior mean"
    return f"allow for {causes} and drift, but not for the noise being estimated"


def _sample(run: "Run") -> list[tuple[str, str]]:
    panel = run.panel
    counts = run.panel.counts()
    dates = f"{short(time_text(panel.time[0]), 32)} to {short(time_text(panel.time[-1]), 32)}"
    missing = f"{counts.missing:,} missing"
    if counts.missing_x:
        missing += f" ({counts.missing_x:,} for a missing regressor)"
    facts = [("Model", model_text(panel, run.given.prior, record_of(run.noise).start is not None))]
    if panel.layout.components:
        facts.append(("", f"with {panel.layout.components.describe()}"))
    facts += _constraints(run)
    periods = counted(len(panel), "period")
    facts.append(("Sample", f"{periods}, {dates}; {counts.observed:,} observed, {missing}"))
    facts += [("", note) for note in panel.notes[:_NOTES]]
    if len(panel.notes) > _NOTES:
        facts.append(("", f"and {counted(len(panel.notes) - _NOTES, 'more note')} on reading the data"))
    return facts


def _constraints(run: "Run") -> list[tuple[str, str]]:
    constraints = record_of(run.noise).constraints
    if constraints is None:
        return []
    stated = "; ".join(short(text, 40) for text in constraints.stated[:_NOTES])
    more = "; ..." if len(constraints.stated) > _NOTES else ""
    return [("", f"under {counted(len(constraints), 'constraint')}: {stated}{more}")]


def _noise(run: "Run") -> list[tuple[str, str]]:
    estimation = run.noise.estimation
    scaled = "" if run.noise.scale is None else "; errors scaled period by period"
    if estimation is None:
        text = f"given, not estimated; {_form_of_sigma(run)}{scaled}"
        forgetting = run.model.noise.state_equation.forgetting
        if forgetting < 1.0:
            text += f"; forgetting {forgetting:g} in place of drift"
        if record_of(run.noise).common_drift is not None:
            text += "; a common drift"
        facts = [("Noise", text)]
    else:
        facts = [("Noise", f"estimated by {estimation.method}{scaled}")]
        if estimation.estimator != "bayes":
            outcome = "converged" if estimation.converged else "NOT converged"
            facts.append(("", f"{counted(estimation.parameters, 'parameter')}, {outcome}"))
        facts += [("", remark) for remark in estimation.remarks()]
    facts += [("", blend) for blend in record_of(run.noise).dynamics.blends()]
    if run.panel.layout.components.reverting:
        facts.append(("", _persistence(run)))
    return facts


def _form_of_sigma(run: "Run") -> str:
    sigma = run.model.noise.sigma
    if isinstance(sigma, FactorCovariance):
        return f"sigma with {counted(sigma.loadings.shape[1], 'factor')}"
    return "diagonal sigma" if sigma.ndim == 1 else "full sigma"


def _likelihood(run: "Run") -> str:
    text = f"llf {run.llf:.4f}"
    estimation = run.noise.estimation
    if estimation is not None and estimation.estimator != "bayes":
        aic, bic = estimation.criteria(run.llf)
        text += f", AIC {aic:.2f}, BIC {bic:.2f}"
    return text


def _fit(run: "Run") -> list[tuple[str, str]]:
    facts = []
    if run.job.se:
        facts.append(("Bands", allowance(run)))
    if run.whole.job.kind != "rolling":
        facts.append(("Fit", _likelihood(run)))
    else:
        method = run.notes.get("method", run.job.method)
        rebuilds = f", {counted(run.notes.get('rebuilds', 0), 'rebuild')}" if method == "hyperbolic" else ""
        facts.append(("Window", f"{method} method{rebuilds}"))
    if "covariance_periods" in run.notes:
        fast = run.notes["covariance_periods"]
        slow = run.notes["orthogonal_periods"]
        facts.append(("Steps", f"{counted(fast, 'period')} in covariance form, {slow:,} orthogonal"))
    notes = run.whole.notes
    if "rank" in notes:
        reached = counted(notes["rank"], "shared column")
        facts.append(
            ("State", f"at most {reached}, at a tolerance of {notes['tolerance']:g} standard errors")
        )
    lost = never_identified(run)
    if len(lost):
        facts.append(("NaN", f"{len(lost):,} never identified: {named(run.panel.layout, lost, 2)}"))
    return facts


def _persistence(run: "Run") -> str:
    """Of each regressor that reverts; the median, where equations differ."""
    layout = run.panel.layout
    transition = run.model.state_equation.transition
    assert transition is not None
    groups = columns_by_regressor(layout)
    parts = []
    for name in layout.components.reverting:
        values = transition[groups[name], layout.within[groups[name]]]
        median = float(np.median(values))
        half_life = np.log(0.5) / np.log(median) if median else 0.0
        which = "median " if np.ptp(values) else ""
        parts.append(f"{short(name)} {median:.3g} ({which}half-life {half_life:.3g} periods)")
    return f"Persistence: {', '.join(parts)}"


def _coefficients(run: "Run") -> TextTable:
    shown = ShownPaths(run)
    layout = shown.layout
    if layout.offsets[-1] <= _ROWS:
        return _each_path(shown)
    params = shown.params(slice(-1, None))[0]
    groups = columns_by_regressor(layout)
    title = f"Coefficients at {short(time_text(run.time[-1]), 32)}"
    count = len(layout.equations)
    if count > _COLUMNS and (count > _ROWS or len(groups) > _COLUMNS):
        rows = [["regressor", "equations", "min", "25%", "median", "75%", "max"]]
        for name, columns in list(groups.items())[:_ROWS]:
            known = params[columns][np.isfinite(params[columns])]
            quartiles = np.quantile(known, [0, 0.25, 0.5, 0.75, 1]) if len(known) else np.full(5, np.nan)
            rows.append([short(name), f"{len(known):,}", *map(number, quartiles)])
        return TextTable(f"{title}, across equations{_first(_ROWS, len(groups))}", rows)
    cells = [number(value) for value in params]
    if run.job.se:
        bse = shown.last_bse()
        cells = [f"{cell} ({value:.3g})" for cell, value in zip(cells, bse, strict=True)]
        title += " (standard errors)"
    found = dict(zip(layout.columns, cells, strict=True))
    rows = [["", *map(short, layout.equations)]]
    for name in list(groups)[: 2 * _ROWS - 4]:
        rows.append([short(name), *(found.get((equation, name), "") for equation in layout.equations)])
    title += _first(len(rows) - 1, len(groups))
    if count <= _COLUMNS:
        return TextTable(title, rows)
    return TextTable(title, list(zip(*rows, strict=True)))  # a row for each equation


def _each_path(shown: ShownPaths) -> TextTable:
    run = shown.run
    layout = shown.layout
    params = shown.params()
    bse = shown.last_bse()
    drift_blocks = run.model.state_equation.marginal().drift_blocks
    drift_sd = np.sqrt(drift_blocks[shown.sources, run.panel.layout.within[shown.sources]])
    numbers = np.column_stack([params[-1], bse, np.fmin.reduce(params), np.fmax.reduce(params), drift_sd])
    rows = [["equation", "regressor", "last", "std err", "path min", "path max", "drift sd"]]
    for (equation, regressor), values in zip(layout.columns, numbers, strict=True):
        rows.append([short(equation), short(regressor, 18), *map(number, values)])
    if run.model.state_equation.forgetting < 1.0:
        rows = [row[:-1] for row in rows]
    return TextTable(f"Coefficients at {short(time_text(run.time[-1]), 32)}, and over time", rows, names=2)


def _tests(run: "Run") -> TextTable:
    count = len(run.panel.layout.equations)
    chosen = _tested(count)
    table = diagnostics(run, None, chosen)[list(_TESTS)]
    if count <= _ROWS:
        rows = [
            [short(name), *(number(p, ".3f") for p in row)]
            for name, row in zip(table.index, table.values, strict=True)
        ]
        title = "P-values: uncorrelated one-step errors, normal ones, constant coefficients"
        return TextTable(title, [["equation", *_TESTS.values()], *rows])
    sample = f", in a sample of {len(chosen):,}" if len(chosen) < count else ""
    rejections = [f"{(table[test] < 0.05).sum():,} of {table[test].count():,}" for test in _TESTS]
    return TextTable(
        f"Equations in which a test rejects at 5%{sample}", [list(_TESTS.values()), rejections], names=0
    )


def _tested(count: int) -> Ints:
    if count <= _TESTED_GROUPS * _GROUP_SIZE:
        return np.arange(count)
    starts = np.linspace(0, count - _GROUP_SIZE, _TESTED_GROUPS).astype(np.int64)
    return (starts[:, None] + np.arange(_GROUP_SIZE)).ravel()


def _first(shown: int, count: int) -> str:
    return f"; the first {shown} of {count:,} regressors" if count > shown else ""
