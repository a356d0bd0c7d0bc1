"""The Kalman filter and smoother: likelihoods and predictions in the time domain."""
