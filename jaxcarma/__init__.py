"""Bayesian inference for Lévy-driven CARMA models on long series."""
