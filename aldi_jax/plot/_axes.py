"""What the plots share."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A user's names are never mathematics, whatever `$` and `_` they hold.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def axes_for(ax: Any) -> "Axes":
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]
