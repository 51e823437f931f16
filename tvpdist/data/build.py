"""Every way to make a panel."""

from tvpdist.data.later import following_arrays as following
from tvpdist.data.later import future_design, one_period
from tvpdist.data.shapes import from_arrays
from tvpdist.data.timeline import next_times
from tvpdist.data.var import var_history, var_row

__all__ = ["following", "from_arrays", "future_design", "next_times", "one_period", "var_history", "var_row"]
