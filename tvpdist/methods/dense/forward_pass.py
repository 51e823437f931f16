"""The filter (Algorithm 3.2): in each period, merge(drift(state), period)."""

from tvpdist.methods.dense.driver import Driver


def run_filter(driver: Driver, se: bool) -> None:
    sink, periods = driver.sink, driver.problem.periods
    done = driver.checkpoint.filtered = max(driver.checkpoint.forward, default=0)
    if done == periods:
        return
    driver.progress.stage("Filtering", periods, done)
    state = driver.state_at(done)
    for stride in driver.strides(done, periods):
        state = driver.advance(state, stride, estimates=True, se=se)
        driver.progress.advance(stride.stop - stride.start)
        due = sink.due(stride.stop - stride.start)
        if due or stride.stop == periods or (sink.array_store is None and driver.wants_restart(stride.stop)):
            driver.offer_restart(stride.stop, state)
            driver.release(set())
        if due or stride.stop == periods:
            driver.commit()
