"""The Gaussian-sum filter, for drivers that are Gaussian given a random clock.

docs/drivers.md describes the method. In this folder the last axis of an array runs over lanes,
each with a model and a stretch of data of its own.
"""
