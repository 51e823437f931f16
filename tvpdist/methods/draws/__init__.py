"""Joint draws of the smoother's errors, for any method: Durbin and Koopman's simulation smoother (2002).

Paths and data are simulated from the model. The paths less the smoothed means of those data have the
distribution that the true paths have about the user's estimates, whatever the data were.
"""
