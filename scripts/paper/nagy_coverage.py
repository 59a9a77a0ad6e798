"""Section 2.4 of Nagy (2008): the coverage of 95% bands on draws of a GP, with θ plugged in and with draws of it."""

import pandas as pd
import torch
from common import parser, show, timed

from torchshp import GPModel, design, validation

NEW_POINTS = 15
METHODS = {"ML, plug-in": ("ml", 0), "plug-in": ("posterior", 0), "parameter draws": ("posterior", 64)}


def coverage(inputs: int, replicates: int, seed: int) -> dict[str, float]:
    """On 10d runs of a process with the correlation exp(−25 |x − x′|² / (d + 1)²)."""
    runs, cube, generator = 10 * inputs, [[0] * inputs, [1] * inputs], torch.Generator().manual_seed(seed)
    x = design.latin_hypercube(runs, cube, batch_shape=replicates, seed=seed)
    x = torch.cat([x, torch.rand(replicates, NEW_POINTS, inputs, dtype=x.dtype, generator=generator)], 1)
    correlation = torch.exp(-25 / (inputs + 1) ** 2 * torch.cdist(x, x).square()) + 1e-12 * torch.eye(x.shape[1])
    y = (torch.linalg.cholesky(correlation) @ torch.randn(*x.shape[:2], 1, dtype=x.dtype, generator=generator))[..., 0]
    found = {}
    for name, (estimator, draws) in METHODS.items():
        form = {"kernel": "gaussian", "trend": "zero", "nugget": 0, "estimator": estimator}
        model = GPModel(x[:, :runs], y[:, :runs], **form, bounds=cube, seed=seed)
        model.fit(parameter_draws=draws)
        found[name] = float(validation.coverage(model.predict(x[:, runs:]), y[:, runs:]).mean())
    return found


if __name__ == "__main__":
    arguments = parser(__doc__, replicates=500).parse_args()
    with timed():
        rows = {inputs: coverage(inputs, arguments.replicates, arguments.seed) for inputs in (4, 7, 10)}
        show("Coverage of 95% bands", pd.DataFrame(rows).T.rename_axis("d"))
