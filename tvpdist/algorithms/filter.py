"""The filter (Algorithm 3.2): in each period, merge(drift(state), period)."""

from tvpdist.algorithms.course import Course


def run_filter(course: Course, se: bool) -> None:
    journal, periods = course.journal, course.problem.periods
    done = course.bookmark.filtered = max(course.bookmark.forward, default=0)
    if done == periods:
        return
    course.progress.stage("Filtering", periods, done)
    state = course.state_at(done)
    for stride in course.strides(done, periods):
        state = course.advance(state, stride, estimates=True, se=se)
        due = journal.due(stride.stop - stride.start)
        if due or stride.stop == periods or (journal.shelf is None and course.wants_landmark(stride.stop)):
            course.offer_landmark(stride.stop, state)
            course.release(set())
        if due or stride.stop == periods:
            course.commit()
