"""The three tables of Hadjiantoni and Kontoghiorghes: estimating afresh against the recursive algorithms.

Everything runs on one thread and, as in the paper, computes coefficients without standard errors.
Afresh is Algorithm 3.1 on the same kernels as the recursions, with its triangular structure used.
"""

import time
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from benchmarks import common
from benchmarks.rolling import problem_of, steady_seconds
from tvpdist.linalg.householder import scratch_for
from tvpdist.methods.dense.covariance.whole import LocalSteps
from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.dense.rows import estimate
from tvpdist.methods.dense.state import SqrtState
from tvpdist.methods.window.afresh import fit_whole

# (G, K, the paper's ratio)
UPDATING = [(25, 100, 6), (50, 200, 9), (75, 300, 10), (100, 400, 12)]
UPDATING += [(250, 1000, 11), (500, 2000, 14), (750, 3000, 16), (1000, 4000, 17)]
REVISING = [(10, 100, 13), (25, 100, 45), (50, 100, 66), (10, 500, 1), (50, 500, 24), (100, 500, 69)]
REVISING += [(50, 1000, 6), (100, 1000, 21), (250, 1000, 193)]
ROLLING = [(10, 250, 1), (25, 250, 6), (50, 500, 7), (100, 500, 11), (250, 1000, 16)]

# The paper gives no sample length for Table 1. Its afresh time there for (250, 1000) is a sixth of that
# for 59 periods in Table 3, and the cost is cubic in the length, which points to about 30.
SAMPLE, REVISED_SAMPLE, BACK, WINDOW = 30, 60, 5, 59
HYPERBOLIC_ROWS = 7000

INNOVATIONS = f"""\
Afresh is the fastest of the fits made in half a second, or a single fit if one takes longer. Table 2
counts the fit for the middle period {BACK} times, and revises from the filter's state before them.
A row marked > would stack more than {{rows:,}} rows, so only the stated number of regressions was
fitted, and its time and ratio are lower bounds. Table 3 times {WINDOW} orthogonal rolls (one pivot)
and 5 hyperbolic ones, and takes the faster; the hyperbolic method is not run where it would carry more
than {HYPERBOLIC_ROWS:,} rows."""

Rows = list[tuple[int, int, int]]


class Fit(NamedTuple):
    seconds: float
    params: np.ndarray
    #: How many of the regressions were fitted.
    equations: int


@cache
def problem_for(equations: int, regressors: int, periods: int) -> Problem:
    return problem_of(common.simulate(equations, regressors, periods))


def coefficients(problem: Problem, state: SqrtState) -> np.ndarray:
    size, regressors, _ = problem.arrangement.shape
    params, fitted = np.empty(size), np.empty(len(problem.arrangement.widths))
    room = scratch_for(size, regressors)
    estimate(*state, problem.system.offsets, np.zeros(size), params, np.empty(0), fitted, room)
    return params


@cache
def fitted_afresh(equations: int, regressors: int, periods: int, at: int) -> Fit:
    problem = problem_for(equations, regressors, periods)
    seconds, params = common.timed(lambda: coefficients(problem, fit_whole(problem, slice(None), at)), 0.5)
    return Fit(seconds, params, equations)


def afresh_within(most_rows: int, equations: int, size: int, periods: int, at: int) -> Fit:
    """The whole fit; or, if that would stack too many rows, a fit of as many regressions as do not."""
    return fitted_afresh(min(equations, most_rows // periods), size // equations, periods, at)


def verdict(fit: Fit, equations: int, afresh_seconds: float, recursive: float, paper: int) -> list[Any]:
    """The cells from the afresh time to the paper's ratio. A part of a fit gives only a lower bound."""
    bound, ratio = "" if fit.equations == equations else "> ", afresh_seconds / recursive
    part = f" ({fit.equations} regressions)" if bound else ""
    times = bound + common.seconds_text(afresh_seconds) + part, common.seconds_text(recursive)
    return [
        *times,
        f"{bound}{ratio:,.1f}",
        paper,
        "yes" if ratio >= paper else "not shown" if bound else "NO",
    ]


def difference(fit: Fit, params: np.ndarray) -> str:
    return f"{common.disagreement(params, fit.params):.0e}" if len(params) == len(fit.params) else ""


def filtered(problem: Problem, state: SqrtState, start: int, stop: int) -> SqrtState:
    y, x = problem.read(slice(start, stop))
    return problem.local_engine().filter(state, y, x, start == 0, problem.paths(len(y), False, False))[0]


def mean_seconds(prepare: Callable[[], Any], step: Callable[[Any], Any]) -> tuple[float, int, Any]:
    """The mean time, the count and the result of up to 100 steps, as many as a second allows."""
    total, count = 0.0, 0
    while count < 2 or (count < 100 and total < 1.0):
        given, start = prepare(), time.perf_counter()
        result = step(given)
        total, count = total + time.perf_counter() - start, count + 1
    return total / count, count, result


def updating(most_rows: int, equations: int, size: int, paper: int) -> list[Any]:
    fit = afresh_within(most_rows, equations, size, SAMPLE, SAMPLE - 1)
    # An update costs the same however long the sample, so one with no fit to match starts from a short one.
    periods = SAMPLE if fit.equations == equations else size // equations + 2
    problem = problem_for(equations, size // equations, periods)
    engine, before = problem.local_engine(), filtered(problem, problem.start(), 0, periods - 1)
    (y, x), paths = problem.read(slice(periods - 1, periods)), problem.paths(1, True, False)
    seconds, count, _ = mean_seconds(
        lambda: engine.copy(before), lambda state: engine.filter(state, y, x, False, paths)
    )
    cells = verdict(fit, equations, fit.seconds, seconds, paper)
    return [equations, size, *cells, count, difference(fit, paths.params[0])]


def revising(most_rows: int, equations: int, size: int, paper: int) -> list[Any]:
    first = REVISED_SAMPLE - 1 - BACK
    fit = afresh_within(most_rows, equations, size, REVISED_SAMPLE, first + BACK // 2)
    problem = problem_for(equations, size // equations, REVISED_SAMPLE)
    engine, before = problem.local_engine(), filtered(problem, problem.start(), 0, first)
    (y, x), paths = problem.read(slice(first, None)), problem.paths(BACK + 1, True, False)
    steps = LocalSteps(engine)
    entered = steps.enter(before)
    if entered is None:
        raise SystemExit("the state is too ill conditioned for the smoother from gains")
    seconds, count, _ = mean_seconds(
        lambda: steps.copy(entered), lambda state: steps.smooth(state, None, y, x, False, paths)
    )
    start, full = filtered(problem, before, first, first + 1), problem.paths(BACK + 1, True, True)
    merging = mean_seconds(
        lambda: (engine.copy(start), engine.blank()), lambda states: engine.smooth(*states, y, x, full)
    )[0]
    cells = verdict(fit, equations, BACK * fit.seconds, seconds, paper)
    with_errors = f"{common.seconds_text(merging)} ({BACK * fit.seconds / merging:,.1f})"
    return [equations, size, *cells, with_errors, count, difference(fit, paths.params[BACK // 2])]


def rolling(most_rows: int, equations: int, size: int, paper: int) -> list[Any]:
    fit = afresh_within(most_rows, equations, size, WINDOW, WINDOW - 1)
    problem = problem_of(common.simulate(equations, size // equations, 4 * WINDOW))
    times = {"orthogonal": steady_seconds(problem, "orthogonal", WINDOW, WINDOW, se=False)}
    if size + equations * WINDOW <= HYPERBOLIC_ROWS:
        times["hyperbolic"] = steady_seconds(problem, "hyperbolic", WINDOW, 5, se=False)
    each = [
        f"{common.seconds_text(times[name])} ({fit.seconds / times[name]:,.1f})"
        if name in times
        else "not run"
        for name in ("hyperbolic", "orthogonal")
    ]
    return [equations, size, *verdict(fit, equations, fit.seconds, min(times.values()), paper), *each]


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--table", type=int, choices=(1, 2, 3), action="append", help="only this table")
    parser.add_argument("--rows", type=int, default=15_000, help="the most rows (G × T) of an afresh fit")
    options = parser.parse_args()

    def table(number: int, title: str, row: Callable[..., list[Any]], rows: Rows, columns: list[str]) -> None:
        if number in (options.table or [number]):
            header = ["G", "K", "afresh", "recursive", "ratio", "paper", "reached", *columns]
            cells: Iterator[list[Any]] = (
                row(options.rows, *each) for each in rows[: 2 if options.quick else None]
            )
            common.print_table(header, cells, f"Table {number}: {title}")

    print(common.hardware(), end="\n\n")
    with common.threads(1):
        for row in (updating, revising, rolling):
            row(options.rows, 2, 4, 1)
        table(1, f"one new period after {SAMPLE - 1}", updating, UPDATING, ["updates timed", "difference"])
        title = f"revising {BACK} periods of {REVISED_SAMPLE}"
        table(2, title, revising, REVISING, ["with standard errors (ratio)", "revisions timed", "difference"])
        table(
            3,
            f"one roll of a window of {WINDOW}",
            rolling,
            ROLLING,
            ["hyperbolic (ratio)", "orthogonal (ratio)"],
        )
    print(INNOVATIONS.format(rows=options.rows))


if __name__ == "__main__":
    main()
