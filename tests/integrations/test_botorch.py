import copy

import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.multi_objective import logei
from botorch.acquisition.objective import (
    ExpectationPosteriorTransform,
    GenericMCObjective,
    ScalarizedPosteriorTransform,
)
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelList, SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.get_sampler import get_sampler

import torchshp
from torchshp.integrations.botorch import as_botorch

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.OptimizationWarning", "ignore:Optimization failed")

BOUNDS = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
PEAK = torch.tensor([0.3, 0.6], dtype=torch.float64)


def unit(count, seed=0):
    return torch.quasirandom.SobolEngine(2, scramble=True, seed=seed).draw(count, dtype=torch.float64)


def hill(x):
    return torch.exp(-4 * (x - PEAK).square().sum(-1))


def fitted(y, kind=torchshp.SHPModel, **options):
    model = kind(X, y, bounds=BOUNDS, **options)
    model.fit()
    return model


def best(function, q=1):
    return optimize_acqf(function, BOUNDS, q=q, num_restarts=2, raw_samples=32, options={"maxiter": 25})[0]


def sobol(count, seed=0):
    return SobolQMCNormalSampler(torch.Size([count]), seed=seed)


X = unit(16)
Y = hill(X)


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@pytest.fixture(scope="module")
def emulator():
    return torchshp.emulate(X, Y, bounds=BOUNDS)


@pytest.fixture(scope="module")
def single():
    return as_botorch(fitted(Y))


@pytest.fixture(scope="module")
def pair():
    return as_botorch(fitted(torch.stack([Y, (2 * X[:, 0]).sin()])))


def test_the_posterior_is_the_models_own_mixture(emulator):
    x = unit(3, 1)
    posterior, prediction = as_botorch(emulator).posterior(x), emulator.predict(x)
    torch.testing.assert_close(posterior.mean[:, 0], prediction.mean)
    torch.testing.assert_close(posterior.variance[:, 0], prediction.variance, atol=0, rtol=1e-6)
    direct, based = posterior.rsample(torch.Size([8192]))[..., 0], sobol(8192)(posterior)[..., 0]
    levels = torch.tensor([0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
    for samples in (direct, based):
        below = (samples[:, None] < prediction.quantile(levels)).double().mean(0)
        assert (below - levels[:, None]).abs().max() < 0.02
    contrasts = [(s[:, 0] / prediction.std[0] - s[:, 1] / prediction.std[1]).sort().values for s in (direct, based)]
    assert (contrasts[0] - contrasts[1])[400:-400].abs().max() < 0.15


def test_samples_are_differentiable_and_do_not_depend_on_the_memory_budget(pair):
    sampler, x = sobol(4), unit(6, 1).view(3, 2, 2)
    assert torch.autograd.gradcheck(lambda x: sampler(pair.posterior(x)), x[:1].clone().requires_grad_(), atol=1e-4)
    with torchshp.memory_budget(50_000):
        in_pieces = sampler(pair.posterior(x))
    torch.testing.assert_close(in_pieces, sampler(pair.posterior(x)))


def test_appending_points_keeps_the_earlier_samples(pair):
    x, first, second = unit(4, 1), sobol(8), sobol(8)
    before = first(pair.posterior(x[:2]))
    second._update_base_samples(pair.posterior(x), first)
    torch.testing.assert_close(second(pair.posterior(x))[:, :2], before)


@pytest.mark.parametrize(
    ("make", "q"),
    [
        (lambda model: acq.LogExpectedImprovement(model, Y.max()), 1),
        (lambda model: acq.qLogExpectedImprovement(model, Y.max()), 2),
        (lambda model: acq.qLogNoisyExpectedImprovement(model, X), 2),
        (lambda model: acq.qUpperConfidenceBound(model, 0.5), 2),
    ],
    ids=["LogEI", "qLogEI", "qLogNEI", "qUCB"],
)
def test_acquisitions_find_the_peak(emulator, make, q):
    assert hill(best(make(as_botorch(emulator)), q)).max() > Y.max()


def test_thompson_sampling_finds_the_peak(single):
    assert hill(MaxPosteriorSampling(single, replacement=False)(unit(512, 1), num_samples=5)).min() > 0.85


@pytest.mark.parametrize("kind", [acq.LogExpectedImprovement, acq.qLogExpectedImprovement])
def test_minimising_through_a_transform(kind):
    negate = ScalarizedPosteriorTransform(torch.tensor([-1.0]), offset=2.0)
    assert hill(best(kind(as_botorch(fitted(-Y)), 2 + Y.max(), posterior_transform=negate))) > Y.max()


def test_fantasies_of_a_gp_equal_its_own_conditioning():
    gp, new, x = fitted(Y, torchshp.GPModel, kernel="matern32"), unit(2, 1), unit(5, 2)
    model = as_botorch(gp)
    values = sobol(3)(model.posterior(new))
    exact = gp.condition(new, values[..., 0]).predict(x)
    in_turn = model.condition_on_observations(new[:1], values[:, :1]).condition_on_observations(new[1:], values[:, 1:])
    for fantasy in (model.fantasize(new, sobol(3)), in_turn):
        assert fantasy.batch_shape == (3,)
        torch.testing.assert_close(fantasy.posterior(x).mean[..., 0], exact.mean)
        torch.testing.assert_close(fantasy.posterior(x).variance[..., 0], exact.variance, atol=0, rtol=1e-4)
        torch.testing.assert_close(sobol(4096)(fantasy.posterior(x)).std(0)[..., 0], exact.std, atol=0, rtol=0.05)


def test_fantasies_obey_the_laws_of_total_mean_and_variance(single):
    x = torch.tensor([[0.0, 0.1], [0.9, 1.0]], dtype=torch.float64)
    before, after = single.posterior(x), single.fantasize(0 * x[:1], sobol(4096)).posterior(x)
    assert ((after.mean.mean(0) - before.mean) / before.variance.sqrt()).abs().max() < 0.02
    torch.testing.assert_close(after.variance.mean(0) + after.mean.var(0), before.variance, atol=0, rtol=0.1)


def test_knowledge_gradient_has_exact_gradients_and_optimises(single):
    function = acq.qKnowledgeGradient(single, num_fantasies=4, sampler=sobol(4))
    assert torch.autograd.gradcheck(function, unit(5, 1)[None].requires_grad_(), atol=1e-4)
    assert function.evaluate(best(function), bounds=BOUNDS, num_restarts=2, raw_samples=16) > 0.97


def test_new_runs_are_interpolated():
    new = unit(2, 1)
    single, pair = (as_botorch(fitted(y, nugget=0)) for y in (Y, torch.stack([Y, Y.sqrt()])))
    for model in (single, pair, pair.subset_output([1])):
        y = model.posterior(new).mean + model.posterior(new).variance.sqrt()
        after = model.condition_on_observations(new, y).posterior(new)
        assert ((after.mean - y).abs() < 0.3 * model.posterior(new).variance.sqrt()).all()


def test_outputs_are_independent_within_a_model_and_across_a_seeded_list():
    twins, other = as_botorch(fitted(Y.expand(2, -1))), as_botorch(fitted(2 * Y))
    posterior = ModelList(twins, other, as_botorch(fitted(3 * Y)), SingleTaskGP(X, Y[:, None])).posterior(unit(1, 1))
    samples = get_sampler(posterior, torch.Size([2048]), seed=0)(posterior)[:, 0].detach()
    for values in (samples, (samples - samples.mean(0)).abs()):
        assert (values.argsort(0).argsort(0).double().T.corrcoef() - torch.eye(5)).abs().max() < 0.1


@pytest.mark.parametrize("listed", [False, True])
def test_an_outcome_constraint_is_respected(single, pair, listed):
    model = ModelList(single, SingleTaskGP(X, (2 * X[:, :1]).sin())) if listed else pair
    first, limit = GenericMCObjective(lambda samples, X: samples[..., 0]), [lambda samples: 0.8 - samples[..., 1]]
    point = best(acq.qLogNoisyExpectedImprovement(model, X, objective=first, constraints=limit))[0]
    assert (2 * point[0]).sin() > 0.75 and hill(point) > 0.7


@pytest.mark.parametrize("listed", [False, True])
def test_hypervolume_improvement_proposes_points_near_the_pareto_set(single, pair, listed, monkeypatch):
    monkeypatch.setattr(logei, "_load_attempted", True, raising=False)  # Or BoTorch compiles a C++ kernel.
    model = ModelList(single, SingleTaskGP(X, (2 * X[:, :1]).sin())) if listed else pair
    function = logei.qLogNoisyExpectedHypervolumeImprovement(model, [0.0, 0.0], X, prune_baseline=True)
    points = optimize_acqf(function, BOUNDS, 2, 2, 32, options={"maxiter": 20}, sequential=True)[0]
    assert ((points[:, 1] - 0.6).abs() < 0.15).all() and ((points[:, 0] - 0.55).abs() < 0.35).all()


def test_output_choices_noise_and_float32(pair):
    x = unit(3, 1)
    whole, noisy = pair.posterior(x), pair.posterior(x, [1], torch.tensor([[0.5]]))
    torch.testing.assert_close(noisy.variance, whole.variance[:, 1:] + 0.5)
    torch.testing.assert_close(sobol(4096)(noisy).var(0), noisy.variance, atol=0, rtol=0.1)
    torch.testing.assert_close(copy.deepcopy(pair).subset_output([1, 0]).posterior(x).mean, whole.mean.flip(-1))
    assert acq.PosteriorMean(pair.subset_output([0]))(x.float()[:, None]).dtype == torch.float32
    assert torch.equal(pair.posterior(x).mean, whole.mean)


def test_leading_dimensions_are_botorchs_batch():
    emulator = fitted(torch.stack([Y, -Y, 2 * Y])[:, None])
    model, x = as_botorch(emulator, num_draws=16), unit(8, 1).view(4, 1, 2, 2)
    assert (model.batch_shape, model.num_outputs) == ((3,), 1)
    prediction = emulator.predict(x[..., None, :, :])
    for samples in (sobol(256)(model.posterior(x)), model.posterior(x).rsample(torch.Size([256]))):
        assert ((samples.mean(0).mT - prediction.mean) / prediction.std).abs().max() < 0.5


def test_bad_input_names_its_remedy(single):
    with pytest.raises(TypeError, match="fitted model"):
        as_botorch(X)
    with pytest.raises(ValueError, match="2 weights for 1 outputs"):
        single.posterior(X, posterior_transform=ScalarizedPosteriorTransform(torch.ones(2)))
    with pytest.raises(ValueError, match=r"must be \[\.\.\., 16, 1\]"):
        single.condition_on_observations(X, Y)


@pytest.mark.parametrize("noise", [0.01, "estimate"])
def test_observation_noise_adds_the_models_own(noise):
    x, new = unit(30), unit(3, seed=1)
    y = hill(x) + 0.1 * torch.randn(30, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    emulator = torchshp.GPModel(x, y, noise=noise)
    emulator.fit()
    model = as_botorch(emulator)
    for noisy in (False, True):
        variance = model.posterior(new, observation_noise=noisy).variance[:, 0]
        torch.testing.assert_close(variance, emulator.predict(new, noisy=noisy).variance)
    # A noisy observation leaves some uncertainty at its own point.
    after = model.condition_on_observations(new, hill(new)[:, None]).posterior(new).variance
    assert (after > 2e-4).all() and (after < model.posterior(new).variance).all()


def test_an_expectation_has_the_moments_of_the_weighted_points():
    model = fitted(hill(X))
    points = unit(6, seed=3)
    weights = torch.tensor([0.5, 0.25, 0.25], dtype=torch.float64)
    transform = ExpectationPosteriorTransform(3, weights[:, None])
    found = as_botorch(model).posterior(points, posterior_transform=transform)
    joint = model.predict(points)
    averaging = torch.block_diag(weights, weights)
    variance = (averaging @ joint.covariance() @ averaging.T).diagonal()
    torch.testing.assert_close(found.mean[:, 0], averaging @ joint.mean)
    torch.testing.assert_close(found.variance[:, 0], variance, rtol=1e-4, atol=0)
    samples = get_sampler(found, torch.Size([4096]), seed=0)(found)
    torch.testing.assert_close(samples.var(0)[:, 0], variance, rtol=0.15, atol=0)
    with pytest.raises(ValueError, match="n_w=3"):
        as_botorch(model).posterior(points[:4], posterior_transform=transform)
