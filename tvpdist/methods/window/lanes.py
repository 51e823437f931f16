"""The windows of many separate regressions, in vector lanes."""

from tvpdist.arrays import Ints
from tvpdist.linalg.blas_threads import thread_count
from tvpdist.methods.dense.lanes.batch import Task
from tvpdist.methods.dense.lanes.solve import data_of, solve
from tvpdist.methods.dense.problem import Problem
from tvpdist.methods.dense.records import Paths
from tvpdist.methods.window.costs import Choice
from tvpdist.methods.window.recursions import RECURSIONS


class LaneWindows:
    """As a `WindowRecursion`. Each stretch begins anew, with every regression back in its lane."""

    def __init__(self, problem: Problem, choice: Choice) -> None:
        self.problem = problem
        self.choice = choice
        self.start = problem.start()

    def roll(self, stretch: range, se: bool) -> tuple[Paths, int]:
        model = self.problem.model
        window = self.choice.window
        y, x = self.problem.read(slice(max(0, stretch.start - window), stretch.stop))
        paths = self.problem.paths(len(stretch), True, se)
        loop = "refilter" if model.state_equation.drift_blocks.any() else "roll"
        task = Task(loop, data_of(y, x), paths, window=window)
        solved = solve(model, task, self.start, model.panel.layout.offsets[:-1], thread_count())
        paths.llf_obs[:] = solved.sums
        if len(solved.left):
            self._paste(solved.left, stretch, paths)
        return paths, 0

    def _paste(self, equations: Ints, stretch: range, paths: Paths) -> None:
        """Roll these regressions by another method, and put their results among the others'."""
        fallback = self.choice.fallback
        assert fallback is not None
        model = self.problem.model
        recursion = RECURSIONS[fallback.method](Problem(model.select(equations)), fallback, stretch)
        se = bool(paths.bse.size)
        found, _ = recursion.roll(stretch, se)
        columns = model.panel.layout.columns_of(equations)
        paths.params[:, columns] = found.params
        if se:
            paths.bse[:, columns] = found.bse
        paths.fitted[:, equations] = found.fitted
        paths.errors[:, equations] = found.errors
        paths.errors_se[:, equations] = found.errors_se
        paths.llf_obs[:] += found.llf_obs
