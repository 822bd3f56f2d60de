"""Ready-made inverse problems."""

from ._darcy_1d import Darcy1D
from ._darcy_2d import Darcy2D
from ._membrane import Membrane

__all__ = ["Darcy1D", "Darcy2D", "Membrane"]
