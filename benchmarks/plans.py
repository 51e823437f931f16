"""What the planner expects of some large stored smoothers, for docs/sizing.md. None of them is run."""

import dask.array as da
import numpy as np

import tvpdist
from benchmarks.common import parser, print_table
from tvpdist.hpc.request import SUPERVISION_MEMORY
from tvpdist.memory import size_text, worker_share
from tvpdist.methods.protocol import Job, Plan
from tvpdist.parallel.executor import Resources
from tvpdist.progress import roughly
from tvpdist.run.stored import plan_for

#: Whether the regressors are shared, G, k, T, r and the tolerance.
WITH_FACTORS = [
    (True, 5_000, 4, 720, 4, 1e-8),
    (True, 3_000, 4, 2_500, 5, 1e-8),
    (True, 3_000, 4, 2_500, 5, 1e-2),
    (False, 30_000, 3, 1_900, 6, 1e-8),
    (False, 30_000, 3, 1_900, 6, 1e-2),
    (False, 100_000, 4, 120, 3, 1e-8),
]
#: G, k, T, the workers, and the gigabytes of each.
DENSE = [(50, 4, 1_000, 0, 4), (1_000, 4, 250, 4, 4), (2_000, 10, 250, 32, 8), (2_000, 50, 250, 256, 16)]


def lazy_model(equations: int, regressors: int, periods: int, shared: bool) -> tvpdist.TVPSUR:
    """Regressions on a constant and normal regressors. Only what the planner reads is ever made."""
    random = da.random.default_rng(0)
    y = random.normal(size=(periods, equations), chunks=(500, 200))
    if shared:
        x = np.random.default_rng(0).normal(size=(periods, regressors))
    else:
        x = random.normal(size=(periods, equations, regressors), chunks=(500, 200, regressors))
    x[..., 0] = 1.0
    return tvpdist.TVPSUR(y, x)


def planned(model: tvpdist.TVPSUR, sigma: object, tolerance: float, workers: int, gigabytes: int) -> Plan:
    """As `tvpdist submit --dry-run` plans it. The drift variances are 0.003 times a lognormal number."""
    panel = model._panel
    drift = 0.003 * np.random.default_rng(1).lognormal(size=panel.layout.offsets[-1])
    memory = worker_share(gigabytes * 10**9 - SUPERVISION_MEMORY)
    resources = Resources(memory=memory, workers=workers)
    return plan_for(
        panel, None, tvpdist.Noise(sigma, drift), Job("smooth", tolerance=tolerance), resources, {}
    )


def cells(plan: Plan) -> list[str]:
    return [f"{plan.stripes:,}", size_text(plan.memory), size_text(plan.disk), roughly(plan.seconds)]


def factor_row(
    shared: bool, equations: int, regressors: int, periods: int, factors: int, tolerance: float
) -> list[str]:
    loadings = np.random.default_rng(2).normal(size=(equations, factors))
    sigma = tvpdist.FactorCovariance(loadings, np.ones(equations))
    model = lazy_model(equations, regressors, periods, shared)
    plan = planned(model, sigma, tolerance, workers=2, gigabytes=4)
    columns = plan.remark.partition("keeps about ")[2].partition(" of ")[0]
    sizes = [f"{size:,}" for size in (equations, regressors, periods, factors)]
    return [
        "shared" if shared else "own",
        *sizes,
        f"{tolerance:.0e}".replace("-0", "-"),
        columns,
        *cells(plan),
    ]


def dense_row(equations: int, regressors: int, periods: int, workers: int, gigabytes: int) -> list[str]:
    sigma = 0.7 * np.eye(equations) + 0.3
    model = lazy_model(equations, regressors, periods, shared=False)
    plan = planned(model, sigma, 1e-8, workers, gigabytes)
    sizes = [f"{size:,}" for size in (equations, equations * regressors, periods)]
    return [*sizes, f"{workers} of {gigabytes} GB" if workers else "none", *cells(plan)]


def main() -> None:
    rows = slice(1 if parser(__doc__).parse_args().quick else None)
    costs = ["stripes", "memory per process", "disk", "time, unmeasured"]
    print_table(
        ["regressors", "G", "k", "T", "r", "tolerance", "m", *costs],
        (factor_row(*case) for case in WITH_FACTORS[rows]),
        "With factors, on two workers of 4 GB",
    )
    print_table(["G", "K", "T", "workers", *costs], (dense_row(*case) for case in DENSE[rows]), "A dense Σ")


if __name__ == "__main__":
    main()
