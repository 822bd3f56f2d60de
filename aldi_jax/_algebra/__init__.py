"""Means, deviations, covariance products and noise for flat (N, D) ensembles."""
