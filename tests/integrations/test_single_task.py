import copy

import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Log, Normalize, Standardize, Warp
from botorch.models.transforms.input import InputPerturbation
from botorch.optim import optimize_acqf
from botorch.optim.initializers import sample_points_around_best
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths, get_matheron_path_model
from gpytorch.mlls import ExactMarginalLogLikelihood

import torchshp
from torchshp.integrations.botorch import SingleTaskSHP, as_botorch

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.BotorchWarning", "ignore:Optimization failed")
CUBE = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)


def unit(count, seed=0):
    return torch.quasirandom.SobolEngine(2, scramble=True, seed=seed).draw(count, dtype=torch.float64)


def hill(x):
    return torch.exp(-4 * (x - x.new_tensor([0.3, 0.6])).square().sum(-1, keepdim=True))


def fitted(x, y, variances=None, **options):
    model = SingleTaskSHP(x, y, variances, **options)
    assert not fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).training
    return model


X, NEW = unit(18), unit(6, 1)
Y = hill(X)


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@pytest.fixture(scope="module")
def exact():
    return fitted(X, Y, 0 * Y, emulator="shp")


@pytest.mark.parametrize(("batch", "outputs"), [((), 1), ((), 2), ((3,), 2)])
def test_it_has_the_shapes_of_single_task_gp(batch, outputs):
    x, y = X.expand(*batch, -1, -1), Y.expand(*batch, -1, outputs) * torch.arange(1, outputs + 1)
    shapes = []
    for model in (fitted(x, y, 0 * y, emulator="shp"), SingleTaskGP(x, y)):
        posterior = model.posterior(NEW.view(2, *[1] * len(batch), 3, 2))
        found = [
            model.num_outputs,
            model.batch_shape,
            posterior.variance.shape,
            posterior.rsample(torch.Size([5])).shape,
        ]
        found.append(
            model.fantasize(NEW[:2].expand(*batch, -1, -1), SobolQMCNormalSampler(torch.Size([4]))).batch_shape
        )
        shapes.append([*found, get_matheron_path_model(model, torch.Size([5]))(NEW).shape])
    assert shapes[0] == shapes[1]


@pytest.mark.parametrize("emulator", ["shp", "emulate"])
@pytest.mark.parametrize("is_known", [False, True])
def test_noise_is_inferred_unless_given_and_left_out_unless_asked_for(emulator, is_known):
    x = unit(40)
    y = hill(x) + 0.1 * torch.randn(40, 1, dtype=torch.float64)
    model = fitted(x, y, torch.full_like(y, 0.01) if is_known else None, emulator=emulator)
    latent, observed = (model.posterior(x, observation_noise=each).variance for each in (False, True))
    assert latent.mean() < 0.005 and 0.005 < (observed - latent).mean() < 0.02
    assert 0.8 < (model.posterior(x, observation_noise=True).rsample(torch.Size([512])).var(0) / observed).mean() < 1.2


def test_transforms_of_the_inputs_and_outcomes(exact):
    wide = 5 + 10 * CUBE
    model = fitted(
        5 + 10 * X,
        Y,
        0 * Y,
        input_transform=Normalize(2, bounds=wide),
        outcome_transform=Standardize(1),
        emulator="shp",
    )
    torch.testing.assert_close(
        model.train().posterior(5 + 10 * NEW).mean, exact.posterior(NEW).mean, rtol=1e-4, atol=1e-5
    )
    more = model.condition_on_observations(5 + 10 * NEW[:1], hill(NEW[:1]))
    assert len(more.train_inputs[0]) == 19 and len(model.train_inputs[0]) == 18
    assert (more.posterior(5 + 10 * NEW[:1]).mean - hill(NEW[:1])).abs() < 1e-4

    pair = torch.cat([Y, Y**2], -1)
    logged = fitted(X, pair, outcome_transform=Log(), emulator="shp")
    torch.testing.assert_close(logged.posterior(NEW, [1]).mean, hill(NEW) ** 2, rtol=0.2, atol=0)
    torch.testing.assert_close(
        draw_matheron_paths(logged, torch.Size([4]))(NEW).mean(0)[1], hill(NEW)[:, 0] ** 2, rtol=0.3, atol=0
    )

    shifts = torch.tensor([[0.0, 0.0], [0.05, 0.0]], dtype=torch.float64)
    robust = fitted(X, Y, 0 * Y, input_transform=InputPerturbation(shifts), emulator="shp")
    torch.testing.assert_close(robust.posterior(NEW).mean, exact.posterior((NEW[:, None] + shifts).flatten(0, 1)).mean)


@pytest.mark.parametrize("emulator", ["shp", "emulate"])
def test_a_state_restores_the_fit_and_suits_other_runs(emulator):
    saved = fitted(X, Y, 0 * Y, emulator=emulator)
    same, fewer = (SingleTaskSHP(X[:n], Y[:n], 0 * Y[:n], emulator=emulator) for n in (18, 15))
    with pytest.warns(UserWarning, match="not been fitted"):
        same.posterior(NEW)
    for model in (same, fewer):
        model.load_state_dict(saved.state_dict())
    torch.testing.assert_close(same.posterior(NEW).variance, saved.posterior(NEW).variance)
    torch.testing.assert_close(fewer.posterior(X[15:]).mean, Y[15:], atol=0.05, rtol=0)
    assert fewer.posterior(X[15:]).variance.sum() > 3 * saved.posterior(X[15:]).variance.sum()
    assert saved.lengthscale.shape == (1, 2)


def test_the_adapters_state_is_loaded_or_refused():
    model = torchshp.GPModel(X, Y[:, 0])
    blank = as_botorch(model)
    twin, before = blank.subset_output([0]), blank.posterior(NEW).mean
    model.fit()
    state = as_botorch(model).state_dict()
    blank.load_state_dict(state)
    torch.testing.assert_close(blank.posterior(NEW).mean[:, 0], model.predict(NEW).mean)
    assert twin.posterior(NEW).mean.equal(before)
    with pytest.raises(ValueError, match="other runs"):
        as_botorch(torchshp.GPModel(X, -Y[:, 0])).load_state_dict(state)
    with pytest.warns(UserWarning, match="holds nothing"):
        blank.load_state_dict({})


def test_starts_are_sampled_around_the_best_run(exact):
    mask = torch.arange(18) != 2
    masked = as_botorch(torchshp.emulate(X.masked_fill(~mask[:, None], torch.nan), Y[:, 0], mask=mask))
    for model in (exact, masked):
        points = sample_points_around_best(acq.qLogExpectedImprovement(model, Y.max()), 16, 1e-3, CUBE)
        assert (points - X[Y.argmax()]).abs().max() < 0.01


def test_paths_have_the_posteriors_moments_and_lead_to_the_peak(exact):
    paths, posterior = draw_matheron_paths(exact, torch.Size([64])), exact.posterior(NEW)
    values = paths(NEW)
    torch.testing.assert_close(paths(NEW.expand(64, -1, -1)[:, :2]), values[:, :2])
    scores = (values - posterior.mean[:, 0]) / posterior.variance[:, 0].sqrt()
    assert scores.mean().abs() < 0.3 and 0.7 < scores.std() < 1.3
    points = optimize_acqf(PathwiseThompsonSampling(copy.deepcopy(exact)), CUBE, 2, 2, 64, {"maxiter": 20})[0]
    assert hill(points).min() > 0.95


def test_categories_are_declared_by_column():
    x = torch.cat([X[:, :1], (torch.arange(18) % 3)[:, None]], -1)
    y = x[:, :1].sin() + (x[:, 1:] == 1)
    model = fitted(x, y, 0 * y, categorical_features=[-1])
    assert isinstance(model.emulator.space["x2"], torchshp.Category)
    torch.testing.assert_close(model.posterior(x + x.new_tensor([0, 0.2])).mean, y, atol=1e-2, rtol=0)


def test_bad_input_names_its_remedy():
    for arguments, options, remedy in [
        ((X, Y[:, 0]), {}, "unsqueeze"),
        ((X, Y, Y[:, 0]), {}, "train_Yvar"),
        ((X, Y * torch.nan), {}, "Leave that run out"),
        ((X, Y), {"emulator": "gp"}, '"emulate"'),
        ((X, Y), {"input_transform": Warp(2, [0, 1])}, "would not be trained"),
    ]:
        with pytest.raises(ValueError, match=remedy):
            SingleTaskSHP(*arguments, **options)
