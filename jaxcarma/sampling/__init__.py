"""Optimisers and samplers for any target. Nothing here knows of CARMA."""
