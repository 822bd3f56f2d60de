"""Positions in; values, gradients and failures out."""
