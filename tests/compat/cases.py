"""The systems and the jobs whose runs are frozen, and what is asked of each run.

A resume compares the data and the noise with the stored ones bit for bit, so no number here may change.
"""

import random
from dataclasses import dataclass, field
from math import prod

import numpy as np
import pandas as pd

import tvpdist
from tests.compat.frozen import Numbers, command
from tvpdist import TVPSUR, FactorCovariance, Noise

#: Every system has so many periods beyond its sample.
LATER = 2


def draws(seed, *shape):
    """Two decimals with a variance near 1. Python keeps this stream for ever, which NumPy does not."""
    stream = random.Random(seed).random
    return (
        np.reshape([int(200 * (stream() + stream() + stream())) - 300 for _ in range(prod(shape))], shape)
        / 100
    )


class Regressions:
    """Quarterly regressions on `const` and regressors of their own, with a gap in y and one in x."""

    def __init__(self, widths, periods, prior=None):
        self.periods, self.prior = periods, prior
        time = pd.period_range("2001Q1", periods=periods + LATER, freq="Q")
        self.y = pd.DataFrame(draws(1, len(time), len(widths)), time, [f"e{i}" for i in range(len(widths))])
        self.x = {}
        for i, (name, width) in enumerate(zip(self.y, widths, strict=True)):
            self.x[name] = pd.DataFrame(draws(10 + i, len(time), width), time, ["const", "a", "b"][:width])
            self.x[name]["const"] = 1.0
            self.y[name] += self.x[name].iloc[:, -1] + 2 * draws(9, len(time))
        self.y.iloc[4, 1] = self.x["e2"].iloc[5, 1] = np.nan

    def rows(self, periods):
        return self.y.iloc[periods], {name: table.iloc[periods] for name, table in self.x.items()}

    def model(self):
        return TVPSUR(*self.rows(slice(self.periods)), prior=self.prior)

    def later(self):
        """The arguments of `append`."""
        return self.rows(slice(self.periods, None))

    def following(self):
        """The arguments of `update`."""
        y, x = self.rows(self.periods)
        return y, [row.to_numpy() for row in x.values()]

    def future(self):
        """The keywords of a forecast for the last period."""
        return {"x": self.rows(slice(-1, None))[1]}


class Autoregression:
    """Two monthly series."""

    def __init__(self, lags, periods, prior=None):
        self.lags, self.periods, self.prior = lags, periods, prior
        time = pd.date_range("1990-01-01", periods=lags + periods + LATER, freq="MS")
        self.series = pd.DataFrame(draws(2, len(time), 2), time, ["e0", "e1"])

    def model(self):
        return TVPSUR.from_var(self.series.iloc[:-LATER], self.lags, prior=self.prior)

    def later(self):
        return (self.series.iloc[-LATER:],)

    def following(self):
        return (self.series.iloc[-LATER],)

    def future(self):
        return {"steps": 3}


class Table(Regressions):
    """Three firms by year, as a long table."""

    def __init__(self, periods):
        super().__init__([2, 2, 2], periods)
        years = range(1990, 1990 + periods + LATER)
        self.y.index = years
        for table in self.x.values():
            table.index = years
        self.table = pd.concat(
            pd.DataFrame({"firm": name, "year": years, "y": self.y[name], "a": self.x[name]["a"]}).round(2)
            for name in self.y
        )
        self.sample = self.table[self.table.year < years[periods]]
        self.rest = self.table[self.table.year >= years[periods]]

    def later(self):
        return (self.rest,)


@dataclass(frozen=True)
class Case:
    """A call of the API with a store."""

    system: Regressions | Autoregression
    job: str
    noise: Noise | None
    options: dict = field(default_factory=dict)
    #: The names of the places where a run of it was stopped.
    stops: tuple[str, ...] = ("midway",)
    every: int = 3
    #: The scale of the later periods, if the noise has one.
    scale: np.ndarray | None = None

    def run(self, store):
        job = getattr(self.system.model(), self.job)
        noise = () if self.noise is None else (self.noise,)
        return job(*noise, **self.options, store=store, checkpoint_every=self.every)

    def prepare(self, store):
        """Write what must be in the store before `run`."""

    def scaled(self, periods):
        return {} if self.scale is None else {"scale": self.scale[periods]}

    def unit(self, results, change=lambda results: results):
        """The standard errors of `change(results)`, which a run with se=False does not have itself."""
        if self.options.get("se", True):
            return None
        return change(getattr(self.system.model(), self.job)(results.noise)).bse


class Dropped(Case):
    """A run that `drop` stored."""

    def run(self, store):
        whole = getattr(self.system.model(), self.job)(self.noise)
        return whole.drop(["2002Q3", "2002Q4"], "e3", store=store, checkpoint_every=self.every)


class Command(Case):
    """`tvpdist fit` on a CSV file with semicolons and decimal commas, which estimates the noise."""

    def run(self, store):
        return self._fit(store, self.system.sample)

    def _fit(self, store, table):
        columns = ["--entity", "firm", "--time", "year", "--y", "y", "--x", "a"]
        flags = ["--filter"] if self.job == "filter" else []
        command(
            "fit", self._file(store, table), *columns, *flags, "--missing=?!", *self._every, "--out", store
        )
        return tvpdist.load(store)

    @property
    def _every(self):
        return ["--checkpoint-every", self.every]

    def _file(self, store, table):
        file = store.parent / "table.csv"
        table.to_csv(file, sep=";", decimal=",", na_rep="?!", index=False)
        return file


class Updated(Command):
    """A run of six periods that `tvpdist update` extends. It is that update which was stopped."""

    def prepare(self, store):
        self._fit(store, self.system.sample.query("year < 1996"))

    def run(self, store):
        command("update", store, self._file(store, self.system.sample.query("year >= 1996")), *self._every)
        return tvpdist.load(store)


def _factors(count):
    return Noise(FactorCovariance(draws(3, count, 2) / 2, 1 + draws(4, count) / 4), 0.02)


WIDTHS = [2, 1, 3, 2]
SMALL = Regressions(WIDTHS, 12)
WITH_PRIOR = Regressions(WIDTHS, 12, prior=(draws(5, 8) / 4, np.arange(1.0, 9.0)))
VAR = Autoregression(2, 12)
# The planner takes blocks of periods, or the factor route, for nothing much smaller than these.
LONG_VAR = Autoregression(27, 26, prior=(np.zeros(110), 0.25))
WIDE, WIDER = Regressions([2] * 32, 6), Regressions([2] * 68, 6)
FIRMS = Table(12)

SIGMA = np.array([[1.0, 0.3, 0.2, -0.1], [0.3, 2.0, 0.5, 0.2], [0.2, 0.5, 1.5, 0.4], [-0.1, 0.2, 0.4, 1.2]])
DRIFT = np.array([0.05, 0.02, 0.03, 0.04, 0.0, 0.01, 0.06, 0.02])
SCALE = 1.25 + draws(6, 12 + LATER, 4) / 4
DENSE = Noise(SIGMA, DRIFT)
DIAGONAL = Noise(SIGMA.diagonal(), DRIFT)
PAIRS = Noise(SIGMA * np.kron(np.eye(2), np.ones((2, 2))), DRIFT)
INTERLEAVED = Noise(SIGMA * np.kron(np.ones((2, 2)), np.eye(2)), DRIFT)
_ROOT = np.array([[2, 0, 0], [1, 2, 0], [0, 1, 2], [1, -1, 1]])
SINGULAR = Noise(_ROOT @ _ROOT.T / 4, DRIFT)
COUPLED = Noise(SIGMA, np.diag(DRIFT) + 0.005)
OF_VAR = Noise(SIGMA[:2, :2], 0.002)

_BOTH_PASSES, _BOTH_STAGES = ("forward", "backward"), ("reduce", "finish")
_TWO = {"stripes": 2}

CASES = {
    "dense-filter": Case(SMALL, "filter", DENSE),
    "dense-smoother": Case(SMALL, "smooth", DENSE, stops=_BOTH_PASSES),
    "means-only": Case(SMALL, "smooth", DENSE, {"se": False}, _BOTH_PASSES),
    "singular-sigma": Case(SMALL, "filter", SINGULAR),
    "coupled-drift": Case(SMALL, "filter", COUPLED),
    "prior-and-scale": Case(
        WITH_PRIOR, "smooth", Noise(SIGMA, DRIFT, SCALE[:12]), stops=_BOTH_PASSES, scale=SCALE[12:]
    ),
    "var": Case(VAR, "smooth", OF_VAR, stops=()),
    "blocks-of-periods": Case(LONG_VAR, "filter", OF_VAR, every=23),
    "stripes-filter": Case(SMALL, "filter", DENSE, _TWO),
    "stripes-smoother": Case(SMALL, "smooth", DENSE, _TWO, _BOTH_PASSES),
    # Separate blocks go through time together, unless they are divided into partitions.
    "diagonal-filter": Case(SMALL, "filter", DIAGONAL),
    "block-diagonal-smoother": Case(SMALL, "smooth", INTERLEAVED, stops=_BOTH_PASSES),
    "partitions-filter": Case(SMALL, "filter", PAIRS, _TWO),
    "partitions-smoother": Case(SMALL, "smooth", DIAGONAL, _TWO),
    "window-orthogonal": Case(SMALL, "rolling", DENSE, {"window": 6, "method": "orthogonal"}),
    "window-hyperbolic": Case(SMALL, "rolling", DENSE, {"window": 6, "method": "hyperbolic"}),
    "window-afresh": Case(SMALL, "rolling", DENSE, {"window": 6, "method": "afresh"}),
    "factor-filter": Case(WIDER, "filter", _factors(68), _TWO, _BOTH_STAGES),
    "factor-smoother": Case(WIDE, "smooth", _factors(32), _TWO, _BOTH_STAGES),
    "factor-window": Case(WIDER, "rolling", _factors(68), {"window": 4, **_TWO}, _BOTH_STAGES),
    "estimated": Case(SMALL, "fit", None, {"constant": ["b"]}, _BOTH_PASSES),
    "dropped": Dropped(SMALL, "filter", DENSE),
    "command-line": Command(FIRMS, "smooth", None, stops=("backward",)),
    "updated": Updated(FIRMS, "filter", None),
}
STOPPED = [(name, stop) for name, case in CASES.items() for stop in case.stops]
#: The cases whose last state, and whose noise, was saved to a file.
STATES = [
    "dense-filter",
    "singular-sigma",
    "prior-and-scale",
    "var",
    "block-diagonal-smoother",
    "window-hyperbolic",
    "factor-smoother",
    "command-line",
]
NOISES = [
    "dense-filter",
    "diagonal-filter",
    "coupled-drift",
    "prior-and-scale",
    "factor-smoother",
    "estimated",
]


def paths(name, results):
    numbers = Numbers()
    numbers.results(f"{name}/paths", results, CASES[name].unit(results))
    return numbers


def of_state(name, state):
    """The state itself, a forecast from it, and the same after an update."""
    case, numbers = CASES[name], Numbers()
    later = state.update(*case.system.following(), **case.scaled(0))
    for stage, each in (("last", state), ("updated", later)):
        numbers.estimates(f"{name}/state/{stage}", each)
        numbers.forecast(
            f"{name}/state/{stage}/forecast",
            each.forecast(**case.system.future(), **case.scaled(slice(1, 2))),
        )
    numbers.covariance(f"{name}/state/covariance", state.cov_params())
    return numbers


def derived(name, results):
    """What follows from a run. The last step, `append`, changes its store."""
    case, numbers = CASES[name], Numbers()
    middle = case.system.periods - 2
    numbers.covariance(f"{name}/derived/covariance", results.cov_params())
    numbers.covariance(f"{name}/derived/earlier covariance", results.cov_params(middle, "e0"))
    changes = {
        "revise": lambda results: results.revise(3),
        "drop": lambda results: results.drop(results.params.index[middle], "e0"),
        "append": lambda results: results.append(*case.system.later(), **case.scaled(slice(None))),
    }
    if case.job == "rolling":
        del changes["revise"]
    for step, change in changes.items():
        changed = change(results)
        numbers.estimates(f"{name}/derived/{step}", changed, case.unit(results, change))
        numbers.add(f"{name}/derived/{step}/llf", changed.llf, 10.0)
    return numbers


def record(name, noise):
    """How a noise was estimated."""
    numbers, told = Numbers(), noise.estimation
    exact = ("converged", "not_converged", "zero_drift", "zero_sigma", "too_short", "factors", "parameters")
    numbers.text(f"{name}/record/findings", [getattr(told, attribute) for attribute in exact])
    numbers.add(f"{name}/record/criteria", [told.shrinkage, *told.criteria(-50.0)])
    return numbers
