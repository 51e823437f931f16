"""The filter's pass over the sample: it hands stretches of periods to the engine, and takes checkpoints."""

from tvpdist.methods.dense.driver import Driver


def run_filter(driver: Driver, se: bool) -> None:
    """Go on from the checkpoint's last forward state to the sample's end."""
    sink = driver.sink
    periods = driver.problem.periods
    done = max(driver.checkpoint.forward, default=0)
    driver.checkpoint.filtered = done
    if done == periods:
        return
    driver.progress.stage("Filtering", periods, done)
    state = driver.state_at(done)
    for stretch in driver.stretches(done, periods):
        state = driver.advance(state, stretch, estimates=True, se=se)
        length = stretch.stop - stretch.start
        driver.progress.advance(length)
        commits = sink.due(length) or stretch.stop == periods
        if commits or (sink.array_store is None and driver.wants_restart(stretch.stop)):
            driver.offer_restart(stretch.stop, state)
            driver.release(set())
        if commits:
            driver.commit()
