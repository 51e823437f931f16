"""A case in statsmodels' Kalman smoother."""

import warnings

import numpy as np
from scipy import linalg
from statsmodels.tools.sm_exceptions import OutputWarning
from statsmodels.tsa.statespace.mlemodel import MLEModel


def in_statsmodels(case, scale=None):
    """The exact diffuse smoother's results."""
    size = sum(x.shape[1] for x in case.x)
    model = MLEModel(case.y, k_states=size, initialization="diffuse")
    model["design"] = np.stack([linalg.block_diag(*case.rows(t)) for t in range(len(case.y))], axis=-1)
    model["transition"] = model["selection"] = np.eye(size)
    model["state_cov"] = linalg.block_diag(*case.drift)
    model["obs_cov"] = case.sigma if scale is None else np.einsum("ij,ti,tj->ijt", case.sigma, scale, scale)
    with warnings.catch_warnings(action="ignore", category=OutputWarning):
        return model.ssm.smooth()
