"""Approximations to a posterior. Each can whiten, draw and give its density."""
