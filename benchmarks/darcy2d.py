"""`infer` and NUTS on the 2-D Darcy problem, with 64 unknowns on a 64 x 64 grid: agreement and cost."""

import jax
import numpy as np

from . import peers
from .report import header, row

TARGET, SAMPLING_SECONDS = 1000, 5.0


def measure() -> dict[str, dict]:
    case, keys = peers.load("darcy2d"), [jax.random.key(1), jax.random.key(2)]
    ours = peers.time_infer(case, TARGET, keys[:1], gradient_free=False)
    starts = ours[1][0].draws[:, -1]
    theirs = peers.time_rival("NUTS-diagonal", case, TARGET, keys, starts, SAMPLING_SECONDS)
    return {
        method: {
            "cold": cold,
            "cost": timing.runs / timing.ess,
            "ess": peers.worst_ess(timing.draws),
            "mean": timing.draws.mean(axis=(0, 1)).tolist(),
            "sd": timing.draws.std(axis=(0, 1)).tolist(),
        }
        for method, (cold, (timing,)) in (("infer", ours), ("NUTS-diagonal", theirs))
    }


def main() -> None:
    runs = peers.in_process_of_its_own("darcy2d", "measure")
    header("method", "target ESS", "ESS/s cold", "model runs / ESS")
    for method, run in runs.items():
        row(method, f"{TARGET:,}", run["cold"], run["cost"])
    means, sds = (np.array([run[name] for run in runs.values()]) for name in ("mean", "sd"))
    error = np.sqrt(sum(1 / run["ess"] for run in runs.values()))
    shift, ratio = np.max(np.abs(means[0] - means[1]) / sds[0]), np.max(np.abs(sds[0] / sds[1] - 1))
    print(
        f"\nOver the 64 unknowns, the means differ by at most {shift:.3f} sd, and the sds by at most "
        f"{ratio:.1%}. One standard error of a difference of means is up to {error:.3f} sd."
    )
