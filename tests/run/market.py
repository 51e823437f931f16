"""A small market whose last series are listed late, as wide and long tables."""

import numpy as np
import pandas as pd

from tvpdist import TVPSUR, FactorCovariance, Noise, Results
from tvpdist.run.finished import execute
from tvpdist.run.options import settings

DAYS = pd.bdate_range("2024-01-01", periods=30, name="date")
#: The sample has so many days, and the two newcomers begin on these.
SAMPLE = 20
LISTED = {"new": 20, "newer": 22}


class Market:
    def __init__(self, count, seed=0):
        random = np.random.default_rng(seed)
        self.old = [f"s{i}" for i in range(count)]
        names = [*self.old, *LISTED]
        factor = random.normal(size=(len(DAYS), 1))
        betas = (
            1 + 0.4 * random.normal(size=len(names)) + 0.03 * random.normal(size=(30, len(names))).cumsum(0)
        )
        errors = 0.4 * random.normal(size=betas.shape) + 0.3 * random.normal(size=factor.shape)
        self.wide = pd.DataFrame(betas * factor + errors, DAYS, names).round(4).assign(mkt=factor.round(4))
        for name, day in LISTED.items():
            self.wide.iloc[:day, names.index(name)] = np.nan
        self.wide.iloc[7, 1] = np.nan

    def days(self, start, stop=None, new=False):
        table = self.wide.iloc[start:stop]
        return table if new else table.drop(columns=list(LISTED))

    def long(self, start, stop=None, new=False):
        table = self.days(start, stop, new).reset_index()
        return table.melt(["date", "mkt"], var_name="stock", value_name="ret").dropna()

    def model(self, stop=SAMPLE, **options):
        return TVPSUR.from_wide(self.days(0, stop), x="mkt", **options)

    def noise(self, kind, **options):
        count = len(self.old)
        variances = np.linspace(0.1, 0.3, count)
        sigma = {
            "dense": np.diag(variances) + 0.09,
            "diagonal": variances,
            "factor": FactorCovariance(np.full((count, 1), 0.3), variances),
        }[kind]
        return Noise(sigma, 0.0 if "forgetting" in options else {"const": 0.0, "mkt": 1e-3}, **options)


def afresh(results):
    """The same job on the whole sample, with the noise and the prior that newcomers were given."""
    whole = results._run
    return Results(execute(whole.panel, whole.given.prior, whole.noise, whole.job, settings({})))


SMALL = Market(7)
#: Wide enough for lanes and for the factor route.
WIDE = Market(140)
