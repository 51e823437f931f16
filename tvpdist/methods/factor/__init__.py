"""Σ = diag(d) + F Fᵀ, at a cost linear in the number of regressions and, where the state compresses, in T.

The state (`state.py`) is each regression's own square-root information and a few shared columns. A prior's
common part gives the first such columns. Each period has *shocks* that all regressions share: its factor
scores, and the common steps of the coefficients into it.

Given the shared errors ξ, which are those of the columns and the shocks of a stretch of periods, the
regressions are separate. So each is filtered alone, and tells the coordinator what it knows about ξ
(`reducing.py`); the coordinator solves for ξ (`coupled.py`) and finds the columns that still matter
(`compression.py`); and each regression then allows for ξ in its results and its next state (`finishing.py`).
`schedule.py` orders these steps, and `coordinator.py` runs them.
"""
