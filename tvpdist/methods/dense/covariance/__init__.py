"""The coupled step in covariance form: the same state as the coupled RQ gives, for a third of the flops.

The state is z = R β + w with Cov(w) = P = L Lᵀ. R stays as the local QRs left it, and θ = R β is the
basis, in which units and collinearity are gone. `monitor` says for how long this is safe.
"""
