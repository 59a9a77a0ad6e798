"""The learnt transform of an output, against its special cases and autograd."""

import pytest
import torch

from torchshp.space.learnt import LearntTransform
from torchshp.space.outputs import spans_decades


def values(*numbers):
    return torch.tensor(numbers, dtype=torch.float64)


def transform(least, greatest, bends, is_positive):
    return LearntTransform.of(
        values(least), values(greatest - least), bends[None], torch.tensor([is_positive]), values(0.15)
    )


@pytest.mark.parametrize("is_positive", [False, True])
@pytest.mark.parametrize("bends", [(2.0, 0.0), (0.0, 3.0), (4.0, 1.0)])
def test_it_is_inverted_and_its_slope_is_the_derivative_in_the_tails_too(bends, is_positive):
    learnt = transform(2, 9, values(*bends), is_positive)
    y = values(0.01, 1, 1.9, 2.5, 5, 8.9, 9.3, 50)
    z = learnt.to_working(y).requires_grad_()
    back = learnt.to_output(z)
    torch.testing.assert_close(back, y)
    torch.testing.assert_close(torch.autograd.grad(back.sum(), z)[0], learnt.slope(y))
    assert (learnt.to_output(values(-1e3)) > 0) == is_positive


def test_the_logarithm_and_the_logit_are_among_its_cases():
    y = values(0.02, 0.1, 0.5, 0.9)
    log = transform(0.02, 0.9, values(0.9 / 0.02, 1).log(), True)
    logit = transform(0.02, 0.9, values(0.9 / 0.02, 0.98 / 0.1).log(), True)
    torch.testing.assert_close(log.to_working(y).diff(), y.log().diff())
    torch.testing.assert_close(logit.to_working(y).diff(), y.logit().diff())
    assert (log.name(), logit.name()) == ("log", "logit")


def test_far_beyond_the_runs_it_grows_only_linearly():
    steps = transform(1, 1e4, values(1e4, 1).log(), True).to_output(values(20, 30, 40)).diff()
    torch.testing.assert_close(steps[0], steps[1])


def test_one_small_run_or_a_zero_does_not_make_decades():
    wide = torch.logspace(0, 4, 20, dtype=torch.float64)
    one_small = torch.linspace(1e-6, 1, 20, dtype=torch.float64)
    with_zero = wide.masked_fill(wide == 1, 0)
    with_gap = wide.masked_fill(wide == 1, torch.nan)
    assert spans_decades(torch.stack([wide, one_small, with_zero, with_gap])).tolist() == [True, False, False, True]
