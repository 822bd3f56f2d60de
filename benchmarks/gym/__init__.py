"""Inference Gym's targets against their true moments: the gradients to an ESS of 400, warm-up included."""

from .table import main
from .targets import TARGETS

__all__ = ["TARGETS", "main"]
