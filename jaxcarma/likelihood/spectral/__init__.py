"""Likelihoods in the frequency domain."""
