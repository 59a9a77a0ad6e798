import torch

import torchshp


def unit(count, size, seed=0):
    return torch.quasirandom.SobolEngine(size, scramble=True, seed=seed).draw(count, dtype=torch.float64)


def fitted(x, y, kind=torchshp.GPModel, kernel="gaussian", **options):
    model = kind(x, y, kernel=kernel, **options)
    model.fit()
    return model


def holds(estimate, truth):
    truth = torch.as_tensor(truth)
    return bool(((estimate.lower <= truth) & (truth <= estimate.upper)).all())
