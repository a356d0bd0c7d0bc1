"""The stages of a fit: observations, modes, plan, draws, findings and posterior."""
