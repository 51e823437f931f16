"""The "ml" estimator: maximum likelihood, for each regression on its own or for the whole system.

`noise.py` chooses among the searches. Each regression is fitted by `separate.py`, or by `components.py` or
`forgetting.py` if the model has those. For a full sigma or drift, or a prior, `joint.py` goes on from there.
"""
