"""From a likelihood to posterior draws: priors, the mode, the kernel, chains, the order."""
