"""Rolling windows: against statsmodels refiltering each window, by window length, and by method.

Everything runs on one thread. Times are per window, once the window is full.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize

from benchmarks import common
from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.protocol import Model
from tvpdist.methods.window import costs
from tvpdist.methods.window.recursions import RECURSIONS
from tvpdist.noise import checked
from tvpdist.readers.build import from_arrays


def problem_of(system: common.Simulated) -> Problem:
    panel = from_arrays(system.y, system.x)
    return Problem(Model(panel, checked(system.noise(), panel.layout, len(panel))))


def seconds_per_window(system: common.Simulated, window: int, method: str) -> tuple[float, Any]:
    """A whole `rolling` call, the first window's build included, over the number of full windows."""
    model, noise = system.model(), system.noise()
    seconds, results = common.timed(lambda: model.rolling(noise, window, method=method, progress=False))
    return seconds / (len(system.y) - window + 1), results


def steady_seconds(problem: Problem, method: str, window: int, rolls: int, se: bool = True) -> float:
    """The time of one roll from a full window, over `rolls` of them, in a sample that goes on."""
    recursion = RECURSIONS[method](
        problem, costs.Choice(method, window, pivot_spacing=window), range(window, problem.periods)
    )
    lead = window if method == "orthogonal" and rolls > window else 1
    recursion.roll(range(window, window + lead), se)
    start = time.perf_counter()
    recursion.roll(range(window + lead, window + lead + rolls), se)
    return (time.perf_counter() - start) / rolls


def against_statsmodels(sizes: list[tuple[int, int]], window: int) -> Iterator[list[Any]]:
    """statsmodels gets the faster of its two starts, though only the diffuse one gives the same answer."""
    for equations, size in sizes:
        system = common.simulate(equations, size // equations, 4 * window)
        ours, results = seconds_per_window(system, window, "auto")
        last = replace(system, y=system.y[-window:], x=system.x[-window:])
        times = []
        for start in (last, replace(last, prior=(np.zeros(size), np.eye(size)))):
            model = common.state_space(start)
            times.append(common.timed(lambda model=model: common.statsmodels_paths(model, "filter"), 2.0))
        (diffuse, (params, bse)), (known, _) = times
        gap = max(
            common.disagreement(results.params.iloc[-1], params[-1]),
            common.disagreement(results.bse.iloc[-1], bse[-1]),
        )
        speed = min(diffuse, known) / ours
        texts = map(common.seconds_text, (ours, diffuse, known))
        yield [equations, size, *texts, f"{speed:.1f}×", f"{gap:.0e}"]


def by_length(sizes: list[tuple[int, int]], short: int, long: int) -> Iterator[list[Any]]:
    for equations, size in sizes:
        rolls = long * (1 if size > 50 else 20)
        system = common.simulate(equations, size // equations, 3 * long + rolls)
        times = [steady_seconds(problem_of(system), "orthogonal", window, rolls) for window in (short, long)]
        yield [equations, size, *map(common.seconds_text, times), f"{times[1] / times[0]:.2f}×"]


def by_method(shapes: list[tuple[int, int, int]]) -> Iterator[list[Any]]:
    for equations, size, window in shapes:
        system = common.simulate(equations, size // equations, window + (2000 if size < 50 else 2 * window))
        times = [
            seconds_per_window(system, window, method)[0] for method in ("afresh", "hyperbolic", "orthogonal")
        ]
        auto = seconds_per_window(system, window, "auto")[0]
        yield [
            equations,
            size,
            window,
            *map(common.seconds_text, (*times, auto)),
            f"{auto / min(times):.2f}×",
        ]


def fitted_rates() -> Iterator[list[Any]]:
    """The rates of the cost model that fit this machine best, in relative error."""
    shapes = [(1, 2), (1, 8), (3, 4), (2, 20), (10, 2), (10, 5), (6, 25), (25, 4), (50, 2), (10, 25), (60, 5)]
    for method in costs.RATES:
        terms, times = [], []
        for equations, regressors in shapes:
            for window in (regressors + 8, 2 * regressors + 40):
                problem = problem_of(common.simulate(equations, regressors, 3 * window + 2001))
                choice = costs.Choice(method, window, pivot_spacing=window)
                guess = costs.roll_seconds(problem, choice)
                if guess < 0.06:
                    rolls = int(np.clip(0.05 / guess, 2, 1000))
                    rolls += -rolls % window if method == "orthogonal" else 0
                    terms.append(costs.terms(problem, choice))
                    times.append(min(steady_seconds(problem, method, window, rolls) for _ in range(2)))
        relative = np.array(terms) / np.array(times)[:, None]
        units = relative.max(axis=0)
        rates = optimize.nnls(relative / units, np.ones(len(times)))[0] / units
        ratios = relative @ rates
        yield [
            method,
            ", ".join(f"{rate:.1e}" for rate in rates),
            f"{ratios.min():.2f} to {ratios.max():.2f}",
        ]


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--fit", action="store_true", help="fit the rates by which 'auto' chooses")
    options = parser.parse_args()
    print(common.hardware(), end="\n\n")
    with common.threads(1):
        warm = common.simulate(2, 2, 12)
        for method in ("afresh", "hyperbolic", "orthogonal", "auto"):
            warm.model().rolling(warm.noise(), 8, method=method)
        if options.fit:
            common.print_table(["method", "rates", "model / measured"], fitted_rates(), "Cost model")
            return
        sizes = [(10, 40)] if options.quick else [(50, 250), (100, 500)]
        header = ["G", "K", "tvpdist", "statsmodels, diffuse", "statsmodels, prior", "speed", "difference"]
        common.print_table(header, against_statsmodels(sizes, 60), "Window 60 of 240 periods, per window")
        sizes = [(3, 12)] if options.quick else [(3, 12), (25, 100), (50, 250)]
        header = ["G", "K", "window 60", "window 240", "ratio"]
        common.print_table(header, by_length(sizes, 60, 240), "The orthogonal method, per period")
        shapes = [
            (1, 3, 60),
            (3, 12, 8),
            (3, 12, 60),
            (3, 90, 60),
            (10, 250, 60),
            (25, 100, 10),
            (25, 100, 40),
        ]
        header = ["G", "K", "window", "afresh", "hyperbolic", "orthogonal", "auto", "auto / best"]
        common.print_table(
            header, by_method(shapes[:2] if options.quick else shapes), "By method, per window"
        )


if __name__ == "__main__":
    main()
