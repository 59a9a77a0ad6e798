import math

from tests.analysis.helpers import fitted, holds, unit
from torchshp.analysis import level_set

BOX = [[-1, -1], [1, 1]]


def test_a_circle_and_a_level_that_is_never_reached():
    x = 2 * unit(30, 2) - 1
    result = level_set(fitted(x, x.square().sum(-1).expand(2, -1)), [0.49, 5.0], BOX)
    assert result.reached.tolist() == [True, False]
    assert (result.x[0].norm(dim=-1) - 0.7).abs().max() < 0.005
    assert result.x[1].abs().min() > 0.75
    assert holds(result.volume, [1 - math.pi * 0.49 / 4, 0]) and result.misclassified.upper.max() < 0.005
    assert result.next_run.shape == (2, 1, 2) and result.next_run.isfinite().all()


def test_next_runs_sharpen_the_set_more_than_space_filling_ones():
    def simulator(x):
        return (4 * x[..., 0]).sin() * (3 * x[..., 1]).cos() + x[..., 0]

    x, grid = 2 * unit(32, 2) - 1, 2 * unit(4096, 2) - 1
    model = fitted(x[:20], simulator(x[:20]), bounds=BOX)
    for _ in range(12):
        new = level_set(model, 0.9, num_points=1024, num_draws=2).next_run
        model = model.condition(new, simulator(new))
        model.fit(warm_start=True)
    chosen, spaced = (
        ((each.predict(grid).mean > 0.9) != (simulator(grid) > 0.9)).sum() for each in (model, fitted(x, simulator(x)))
    )
    assert chosen < 0.6 * spaced
