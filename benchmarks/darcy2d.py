"""`infer` and NUTS on the 2-D Darcy problem, with 64 unknowns on a 64 x 64 grid: agreement and cost."""

import numpy as np

from .peers import measure_afresh, posterior_shape
from .report import header, row


def main() -> None:
    settings = {"infer": (1000, None), "NUTS-diagonal": (500, posterior_shape("darcy2d"))}
    header("method", "ESS", "seconds, cold", "ESS/s", "model runs / ESS")
    runs = []
    for method, (size, shape) in settings.items():
        runs.append(measure_afresh("darcy2d", method, 1, size, shape, False))
        row(method, *(runs[-1][name] for name in ("ess", "seconds", "cold", "cost")))
    means, sds = (np.array([run[name] for run in runs]) for name in ("mean", "sd"))
    error = np.sqrt(sum(1 / run["ess"] for run in runs))
    shift, ratio = np.max(np.abs(means[0] - means[1]) / sds[0]), np.max(np.abs(sds[0] / sds[1] - 1))
    print(
        f"\nOver the 64 unknowns, the means differ by at most {shift:.3f} sd, and the sds by at most "
        f"{ratio:.1%}. One standard error of a difference of means is up to {error:.3f} sd."
    )
