"""The filter (Algorithm 3.2): in each period, merge(drift(state), period)."""

from tvpdist.methods.dense.driver import Driver


def run_filter(driver: Driver, se: bool) -> None:
    sink, periods = driver.sink, driver.problem.periods
    done = driver.checkpoint.filtered = max(driver.checkpoint.forward, default=0)
    if done == periods:
        return
    driver.progress.stage("Filtering", periods, done)
    state = driver.state_at(done)
    for stretch in driver.stretches(done, periods):
        state = driver.advance(state, stretch, estimates=True, se=se)
        driver.progress.advance(stretch.stop - stretch.start)
        due = sink.due(stretch.stop - stretch.start)
        if (
            due
            or stretch.stop == periods
            or (sink.array_store is None and driver.wants_restart(stretch.stop))
        ):
            driver.offer_restart(stretch.stop, state)
            driver.release(set())
        if due or stretch.stop == periods:
            driver.commit()
