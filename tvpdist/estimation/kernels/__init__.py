"""The compiled inner loops of estimation.

Their notation is that of docs/method.md. One regression has the coefficients b with the covariance P, the
regressors z in standard units, and the drift Q. As in the literature on the Kalman filter, v is an innovation
and F its variance; where F is the transition, the module says so.
"""
