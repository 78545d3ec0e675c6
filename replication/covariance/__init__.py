"""`Fit` to the covariance of the tested combinations."""
