from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from torchshp import GPModel, design
from torchshp.problems import currin
from torchshp.validation import rmse

TEST = design.sobol(100, currin.bounds, seed=5)


def make(simulator=currin, **options):
    settings = {"initial": 6, "count": 3, "model": GPModel, "criterion": "alm"} | options
    return design.AdaptiveDesign(simulator, currin.bounds, **settings)


class Counting:
    def __init__(self, stop_at=None):
        self.points, self.stop_at = [], stop_at

    def __call__(self, x):
        if len(self.points) == self.stop_at:
            self.stop_at = None
            raise KeyboardInterrupt
        self.points += x.tolist()
        return currin(x)


@pytest.mark.parametrize("warm_start", [False, True])
def test_replicates_spend_the_budget_and_improve(warm_start):
    loop = make(batch_shape=3, count=8, runs_per_call=None, warm_start=warm_start)
    models = list(loop.rounds(25))
    assert [model.y.shape for model in models] == [(3, 6), (3, 14), (3, 22), (3, 25)]
    assert torch.equal(loop.y, currin(loop.x)) and not torch.equal(loop.x[0], loop.x[1])
    first, last = (rmse(model.predict(TEST), currin(TEST)) for model in (models[0], models[-1]))
    assert (last < first / 3).all()
    assert last.max() < 0.45


@pytest.mark.parametrize("runs_per_call", [1, None])
def test_failed_runs_are_left_out_and_not_repeated(runs_per_call):
    def fragile(x):
        if (x[:, 0] < 0.15).any():
            raise OSError("mesh too coarse")
        return torch.where(x[:, 1] > 0.85, torch.nan, currin(x))

    loop = make(fragile, batch_shape=2, runs_per_call=runs_per_call, candidates=TEST)
    with pytest.warns(RuntimeWarning, match="runs failed"):
        model = loop.run(18)
    assert torch.equal(model.mask, (loop.x[..., 0] >= 0.15) & (loop.x[..., 1] <= 0.85))
    assert set(loop.failures.values()) == {"OSError: mesh too coarse", "The simulator returned nan."}
    assert list(loop.failures) == [tuple(at) for at in (~loop.mask).nonzero().tolist()]
    assert all(torch.pdist(x).min() > 0 for x in loop.x)
    assert model.predict(TEST).mean.isfinite().all()


def test_space_is_filled_until_enough_runs_succeed():
    loop = make(lambda x: torch.where(x[:, 0] < 0.5, torch.nan, currin(x)), initial=4)
    with pytest.warns(RuntimeWarning):
        assert next(loop.rounds(20)).mask.sum() >= 4
    assert 4 < loop.y.shape[-1] < 20


@pytest.mark.parametrize("from_file", [False, True])
def test_an_interrupt_loses_no_run_and_changes_nothing(tmp_path, from_file):
    simulator, path = Counting(stop_at=10), tmp_path / "runs.npz" if from_file else None
    loop = make(simulator, path=path)
    with pytest.raises(KeyboardInterrupt):
        loop.run(15)
    loop = make(simulator, path=path) if from_file else loop
    assert loop.mask.sum() == 10
    loop.run(15)
    (whole := make()).run(15)
    assert simulator.points == loop.x.tolist() == whole.x.tolist()


def test_a_broken_simulator_stops_the_loop_and_can_be_retried(tmp_path):
    with pytest.warns(RuntimeWarning), pytest.raises(RuntimeError, match="ZeroDivisionError"):
        make(lambda x: 1 / 0, path=tmp_path / "runs.npz").run(50)
    loop = make(path=tmp_path / "runs.npz")
    assert len(loop.failures) == 6
    loop.retry_failed()
    assert loop.run(9).mask.all() and not loop.failures


def test_known_runs_are_not_made_again():
    simulator = Counting()
    make(simulator, initial=TEST[:8], initial_y=currin(TEST[:8])).run(10)
    assert len(simulator.points) == 2


def test_an_executor_changes_nothing():
    with ThreadPoolExecutor(3) as executor:
        assert torch.equal(make().run(12, executor=executor).y, make().run(12).y)


def test_a_recipes_model_is_fitted_only_if_it_was_not():
    def by_hand(x, y, **options):
        model = GPModel(x, y, **options)
        model.lengthscale = 0.25
        return model

    assert make(model=by_hand).run(6).lengthscale.tolist() == pytest.approx([0.25, 0.25])
    model = make(model=lambda x, y, **options: GPModel(x, y, **options)).run(6)
    (expected := GPModel(model.x, model.y, bounds=currin.bounds)).fit()
    assert torch.equal(model.lengthscale, expected.lengthscale)


def test_another_designs_file_is_refused_and_untouched(tmp_path):
    make(path=(path := tmp_path / "runs.npz")).run(6)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="other first runs"):
        make(path=path, seed=1)
    assert path.read_bytes() == before
    path.write_bytes(before[:100])
    with pytest.raises(ValueError, match="damaged"):
        make(path=path)


def test_bad_arguments_are_refused_before_any_run(tmp_path):
    simulator = Counting()
    with pytest.raises(ValueError, match="already has 6 runs"):
        make(simulator).run(5)
    with pytest.raises(FileNotFoundError, match="Create it first"):
        make(simulator, path=tmp_path / "absent" / "runs.npz").run(8)
    with pytest.raises(TypeError, match="executor must be"):
        make(simulator).run(8, executor=4)
    with pytest.raises(TypeError, match="what makes it"):
        make(simulator, model="shp")
    assert not simulator.points
    with pytest.raises(ValueError, match="one number for each row"):
        make(lambda x: x).run(8)
