"""Densities, priors and covariance forms. Pytrees and bounds end here."""
