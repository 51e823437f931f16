"""Σ = diag(d) + F Fᵀ, at a cost linear in the number of regressions and, where the state compresses, in T.

The state (`state.py`) is z_i = R_i β_i + L_i v_i + U_i u: each regression's own square-root information, and
a few columns U that all share. A prior's common part gives the first such columns. Each period has *shocks*
that all regressions share: its factor scores, and the common steps of the coefficients into it.

The *shared errors* ξ are u and the shocks of a stretch of periods. Given ξ, the regressions are separate.
So a *step* through a stretch has three parts:

1. Each regression is filtered alone (`local_filter.py`, `maps.py`), and the partitions add up what their
   regressions say about ξ (`reducing.py`).
2. The coordinator estimates ξ (`coupled.py`), and finds the columns that still matter (`compression.py`).
3. Each regression allows for ξ in its results and in its next state (`finishing.py`, `smoothing.py`).

`route.py` plans a job, `schedule.py` orders its steps, and `coordinator.py` runs them.
"""
