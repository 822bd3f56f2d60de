"""Ready-made inverse problems."""

from ._darcy_1d import Darcy1D
from ._darcy_2d import Darcy2D

__all__ = ["Darcy1D", "Darcy2D"]
