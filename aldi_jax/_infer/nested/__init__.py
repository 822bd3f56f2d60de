"""Hierarchies of any size: the Gaussian of a field given its hyperparameters, measured by a few probes."""
