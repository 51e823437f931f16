"""Each method's memory, and its compiled loop over a stretch of windows."""

import numpy as np

from tvpdist.arrays import Floats
from tvpdist.linalg.householder import assisted, scratch_for
from tvpdist.methods.dense.operations import empty_state, square_for, workspace
from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.dense.records import History, Paths
from tvpdist.methods.dense.state import SqrtState, System
from tvpdist.methods.window import afresh
from tvpdist.methods.window.costs import Choice, drifting_coefficients, slots_needed
from tvpdist.methods.window.hyperbolic import Carried, roll_hyperbolic
from tvpdist.methods.window.orthogonal import Doubled, roll_orthogonal
from tvpdist.methods.window.stacking import roll_afresh
from tvpdist.methods.window.steps import Rolling, fit_previous, roll_refiltering, rolling


class WindowRecursion:
    """Fits the windows that end in some `periods`, a stretch at a time. This class filters each."""

    def __init__(self, problem: Problem, choice: Choice, periods: range) -> None:
        self.problem = problem
        self.choice = choice
        self.periods = periods
        self.run = self._prepare()

    def roll(self, stretch: range, se: bool) -> tuple[Paths, int]:
        """The next stretch's results, and how many of its windows had to be rebuilt."""
        origin = max(0, stretch.start - self.choice.window)
        y, x = self.problem.read(slice(origin, stretch.stop))
        self.run = self.run._replace(system=self.problem.system_for(slice(origin, stretch.stop)))
        paths = self.problem.paths(len(stretch), True, se)
        with assisted(self.run.work.scratch, len(self.run.work.tau)):
            return paths, self._roll(y, x, origin, stretch.start - origin, paths)

    def _prepare(self) -> Rolling:
        arrangement = self.problem.arrangement
        _, regressors, width = arrangement.shape
        return self._rolling(width, arrangement.block_equations, regressors)

    def _roll(self, y: Floats, x: Floats, origin: int, first: int, paths: Paths) -> int:
        """The data begin in period `origin`, and the stretch in their row `first`."""
        if origin + first == self.periods.start:
            self._check(origin, *fit_previous(self.run, y, x, first))
        self._check(origin, *self._loop(y, x, origin, first, paths))
        return 0

    def _loop(self, y: Floats, x: Floats, origin: int, first: int, paths: Paths) -> tuple[int, int]:
        return roll_refiltering(self.run, y, x, first, paths)

    def _rolling(self, coefficients: int, rows: int, regressors: int) -> Rolling:
        work = workspace(coefficients, rows, regressors)
        return rolling(self.problem.system, self.choice.window, self.problem.start(), work)

    def _check(self, origin: int, period: int, equation: int) -> None:
        """Refuse the data if a loop says that they break an exact constraint."""
        if period >= 0:
            self.problem.refuse(origin + period, equation)


class Afresh(WindowRecursion):
    def _prepare(self) -> Rolling:
        run, self.stack, self.offsets = afresh.workspace_for(self.problem, self.choice.window)
        return run

    def _loop(self, y: Floats, x: Floats, origin: int, first: int, paths: Paths) -> tuple[int, int]:
        return roll_afresh(self.run, self.stack, self.offsets, y, x, first, paths)


class Orthogonal(WindowRecursion):
    def _prepare(self) -> Rolling:
        system = self.problem.system
        size, regressors, width = self.problem.arrangement.shape
        self.first_pivot = max(self.periods.start, self.choice.window)
        spacing = max(1, min(self.choice.pivot_spacing, self.periods.stop - self.first_pivot))

        # Each regression's doubled coefficients: a δ for those that drift, and then all of them.
        drifts = drifting_coefficients(self.problem)
        sources = np.append(np.flatnonzero(drifts), np.arange(size))
        owners = np.repeat(system.equations[:-1], np.diff(system.offsets))[sources]
        order = np.argsort(owners, kind="stable")
        is_delta = order < drifts.sum()
        sources = sources[order]
        owners = owners[order]
        offsets = np.searchsorted(owners, system.equations)
        root = system.drift_root[sources]
        forward: System = system._replace(offsets=offsets, drift_root=root)
        # The most doubled coefficients of a regression, and of a block.
        columns = int(np.diff(offsets).max())
        wide = int(np.diff(offsets[system.blocks]).max())
        behind = History(
            R=np.zeros((spacing, size, regressors)),
            z=np.zeros((spacing, size)),
            L=np.zeros((spacing, size, width)),
        )
        self.doubled = Doubled(
            forward=forward,
            backward=forward._replace(drift_root=root * is_delta[:, None]),
            drifting=np.diff(offsets - system.offsets),
            origin=sources - system.offsets[owners],
            ahead=empty_state(len(sources), columns, wide),
            behind=behind,
            moving=empty_state(wide, columns, wide),
            joined=empty_state(wide, columns, wide),
            lifted=np.zeros((width, columns)),
        )
        return self._rolling(wide, width, columns)

    def _loop(self, y: Floats, x: Floats, origin: int, first: int, paths: Paths) -> tuple[int, int]:
        first_pivot = self.first_pivot - origin
        stop = self.periods.stop - origin
        return roll_orthogonal(self.run, self.doubled, y, x, first, first_pivot, stop, paths)


class Hyperbolic(WindowRecursion):
    def _prepare(self) -> Rolling:
        arrangement = self.problem.arrangement
        size, regressors, _ = self.problem.arrangement.shape
        slots = slots_needed(self.choice.window, self.periods)
        members = np.diff(arrangement.blocks)
        rows = size + slots * int(members.sum())
        width = int((arrangement.block_sizes + slots * members).max())
        self.carried = Carried(
            state=SqrtState(np.zeros((size, regressors)), np.zeros(rows), np.zeros((rows, width))),
            slots=slots,
            held=np.zeros(len(members), np.int64),
            precision_errors=np.empty(size),
            z_errors=np.empty(size),
        )
        # Only β's rows drift, so the taller state needs strips of workspace but no larger square.
        count = arrangement.block_equations
        coefficients = arrangement.shape[2]
        run = self._rolling(coefficients, count, regressors)
        work = run.work._replace(
            L12=np.empty((width, count)),
            tau=np.empty(width),
            spans=np.empty((width, 2), np.int64),
            columns=np.empty(max(coefficients**2, (width + count) * count)),
            square=square_for(width, regressors),
            scratch=scratch_for(width, regressors),
        )
        return run._replace(work=work)

    def _roll(self, y: Floats, x: Floats, origin: int, first: int, paths: Paths) -> int:
        begin = origin + first == self.periods.start
        rebuilt = np.zeros(len(y) - first, np.int64)
        stop = self.periods.stop - origin
        roll_hyperbolic(self.run, self.carried, y, x, first, begin, stop, paths, rebuilt)
        return int(rebuilt.sum())


RECURSIONS = {
    "refilter": WindowRecursion,
    "afresh": Afresh,
    "orthogonal": Orthogonal,
    "hyperbolic": Hyperbolic,
}
