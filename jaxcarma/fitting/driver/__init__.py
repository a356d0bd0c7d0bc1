"""Fits of the driver's law and of a moving volatility, by the Gaussian-sum filter."""
