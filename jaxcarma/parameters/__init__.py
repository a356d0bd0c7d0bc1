"""The parameters of a model: their coordinates, priors and starting values."""
