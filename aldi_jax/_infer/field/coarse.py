"""What a coarse model tells of the slopes, for no runs."""

import numpy as np
from jaxtyping import Float

from ..run import Run
from .basis import Basis
from .training import Training, decorrelated

# In standard deviations of the prior: far above rounding, and too short to feel a bend.
_STEP = 0.05
_AT_ONCE = 256


def slopes(run: Run, basis: Basis, training: Training, focus: int) -> Float[np.ndarray, "L C"]:
    """Of the errors' scores amid the last `focus` runs, for the regression to correct.

    Each score's are scaled to suit all runs (Kennedy and O'Hagan, 2000), so a useless model does no harm.
    """
    model = run.evaluate.model
    scores, components = training.errors
    found = np.zeros((basis.num_read, len(components)))
    if run.coarse is None:
        return found
    centre = training.white[-focus:].mean(axis=0, dtype=float)
    for first in range(0, len(found), _AT_ONCE):
        count = min(_AT_ONCE, len(found) - first)
        steps = np.vstack([np.zeros(len(found)), _STEP * np.eye(count, len(found), first)])
        positions = basis.positions(model, centre + steps)
        outputs = np.asarray(run.coarse(positions), float)
        worked = np.isfinite(np.asarray(model.score(positions, outputs)[0]))
        if worked[0]:
            ends = decorrelated(model, positions[worked], outputs[worked])[0] / training.units @ components.T
            found[first + np.flatnonzero(worked[1:])] = (ends[1:] - ends[0]) / _STEP
    predicted = training.white @ found
    predicted -= predicted.mean(axis=0)
    return found * np.sum(predicted * scores, axis=0) / np.sum(predicted**2, axis=0).clip(1e-300)
