"""How often the 95% intervals of `torchshp.analysis` hold the truth, when the emulator is only roughly right.

python -m benchmarks.analysis
"""

import argparse
import functools
import math
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import combinations, product

import numpy as np
import torch
from scipy import optimize, stats
from torch import Tensor

import torchshp
from benchmarks.honesty.simulators import SIMULATORS
from benchmarks.measures import print_header, print_row
from torchshp import Emulator, analysis, design, problems
from torchshp.analysis import Estimate

Simulator = Callable[[Tensor], Tensor]
Checks = Iterator[tuple[str, Tensor]]
"""Each answer's name, and whether its intervals hold the truth, for every design."""

_CORRELATION = 0.6
_NOISE = 0.05  # of a measurement, as a share of the output's standard deviation


def _on_tensors(name: str) -> tuple[int, Simulator]:
    size, function = SIMULATORS[name]
    return size, lambda x: torch.as_tensor(function(x.numpy()))


def _on_cube(problem: problems.Problem) -> tuple[int, Simulator]:
    return problem.num_inputs, lambda x: problem(problem.from_unit(x))


CASES = {
    "gas": (*_on_tensors("gas"), 12),
    "cooling": (*_on_tensors("cooling"), 10),
    "throw": (*_on_tensors("throw"), 15),
    "arm": (*_on_tensors("arm"), 30),
    "curved": (*_on_cube(problems.curved), 15),
    "borehole": (*_on_cube(problems.borehole), 20),
}
"""The number of inputs, the simulator on the unit cube, and the number of runs."""
TUNING = {
    "camel": (*_on_tensors("camel"), 18),
    "currin": (*_on_cube(problems.currin), 12),
    "ringing": (*_on_tensors("ringing"), 15),
    "growth": (*_on_tensors("growth"), 15),
    "ishigami": (*_on_cube(problems.ishigami), 50),
    "pipe": (*_on_tensors("pipe"), 25),
}
"""Those on which the analyses' extra caution was set."""


def cube(count: int, size: int) -> Tensor:
    return torch.as_tensor(stats.qmc.Sobol(size, rng=0).random(count))


def holds(interval: Estimate | tuple[Tensor, Tensor], truth: Tensor | float, slack: float = 0.0) -> Tensor:
    """`slack` is the error of the truth itself."""
    lower, upper = (interval.lower, interval.upper) if isinstance(interval, Estimate) else interval
    return (lower - slack <= truth) & (truth <= upper + slack)


def of_distribution(model: Emulator, simulator: Simulator, seed: int) -> Checks:
    y = simulator(cube(2**21, model.x.shape[-1]))
    middle, high, rare = np.quantile(y.numpy(), [0.5, 0.9, 0.999])
    output = analysis.propagate(model, num_points=2048, num_draws=128, seed=seed)
    yield "`propagate`: mean", holds(output.mean, y.mean())
    yield "`propagate`: standard deviation", holds(output.std, y.std())
    yield "`propagate`: 0.9 quantile", holds(output.quantile(0.9), high)
    yield "`propagate`: 0.999 quantile", holds(output.quantile(0.999), rare)
    yield "`propagate`: exceedance of 0.1", holds(output.exceedance(high), 0.1)
    yield (
        "`failure_probability` of 0.001",
        holds(analysis.failure_probability(model, rare, seed=seed).probability, 1e-3),
    )

    contour = analysis.level_set(model, middle, num_points=2048, num_draws=128, seed=seed)
    x = cube(2**14, model.x.shape[-1])
    wrong = ((model.predict(x).mean > middle) != (simulator(x) > middle)).double().mean(-1)
    yield "`level_set`: volume", holds(contour.volume, 0.5)
    yield "`level_set`: misclassified", holds(contour.misclassified, wrong)


def of_sensitivity(model: Emulator, simulator: Simulator, seed: int) -> Checks:
    size = model.x.shape[-1]
    first, second = cube(2**19, 2 * size).split(size, -1)
    y = simulator(first)

    def closed(columns: list[int]) -> Tensor:
        """The share of the variance that those inputs explain together, by Jansen's formula."""
        mixed = second.clone()
        mixed[:, columns] = first[:, columns]
        return 1 - (y - simulator(mixed)).square().mean() / (2 * y.var())

    alone = torch.stack([closed([j]) for j in range(size)])
    total = torch.stack([1 - closed([k for k in range(size) if k != j]) for j in range(size)])
    found = analysis.sobol(model, second_order=True, num_draws=128, seed=seed)
    yield "`sobol`: first order", holds(found.first_order_interval, alone, 2e-4)
    yield "`sobol`: total", holds(found.total_interval, total, 2e-4)
    for j, k in combinations(range(size), 2):
        ends = tuple(end[:, j, k] for end in found.second_order_interval)
        yield "`sobol`: second order", holds(ends, closed([j, k]) - alone[j] - alone[k], 2e-4)
    varies = torch.eye(size, dtype=torch.bool)[:, None, None]
    effects = simulator(torch.where(varies, found.grid[0, ..., None, None], first[:4096])).mean(-1) - y.mean()
    yield "`sobol`: main effects", holds(found.main_effects, effects)


def of_dependence(model: Emulator, simulator: Simulator, seed: int) -> Checks:
    """The normal scores of the first two inputs are correlated. The truth is Shapley's sum over all subsets."""
    size = model.x.shape[-1]
    inputs = analysis.Joint([stats.uniform()] * size, {(0, 1): _CORRELATION})
    covariance = torch.tensor(inputs.correlation.to_numpy())
    own, other = torch.special.ndtri(cube(2**15, 2 * size) + 2.0**-31).split(size, -1)
    first, second = (each @ torch.linalg.cholesky(covariance).T for each in (own, other))
    y = simulator(torch.special.ndtr(first))

    @functools.cache
    def explained(known: tuple[int, ...]) -> Tensor:
        held = list(known)
        shift = (first - second)[:, held] @ torch.linalg.solve(covariance[held][:, held], covariance[held])
        return 1 - (y - simulator(torch.special.ndtr(second + shift))).square().mean() / (2 * y.var())

    effects = torch.zeros(size, dtype=torch.float64)
    for j, count in product(range(size), range(size)):
        for known in combinations([k for k in range(size) if k != j], count):
            gain = explained(tuple(sorted((*known, j)))) - explained(known)
            effects[j] += gain / (size * math.comb(size - 1, count))
    options = {"num_draws": 128, "seed": seed}
    yield "`shapley`", holds(analysis.shapley(model, distributions=inputs, **options).effects, effects, 2e-4)
    rows = design.latin_hypercube(2000, inputs, seed=seed)
    yield "`shapley`: of samples", holds(analysis.shapley(model, distributions=rows, **options).effects, effects, 2e-3)
    grouped = analysis.sobol(model, distributions=inputs, groups={"pair": [0, 1]}, **options)
    ends = tuple(end[:, 0] for end in grouped.first_order_interval)
    yield "`sobol`: a dependent group", holds(ends, explained((0, 1)), 2e-4)


def of_logarithm(model: Emulator, simulator: Simulator, seed: int) -> Checks:
    """An output over several decades, whose logarithm has the simulator's own indices."""
    size = model.x.shape[-1]
    first, second = cube(2**17, 2 * size).split(size, -1)
    y = simulator(first)
    mixed = torch.where(torch.eye(size, dtype=torch.bool)[:, None], second, first)
    total = (y - simulator(mixed)).square().mean(-1) / (2 * y.var())
    steep = torchshp.emulate(model.x, (2 * (model.y - y.mean()) / y.std()).exp(), bounds=model.space, seed=seed)
    found = analysis.sobol(steep, log=True, num_draws=128, seed=seed)
    yield "`sobol`: total, on the log scale", holds(found.total_interval, total, 2e-4)


def of_specification(model: Emulator, simulator: Simulator, seed: int) -> Checks:
    """A second output is the simulator with its inputs mirrored."""
    size = model.x.shape[-1]
    both = torchshp.emulate(
        model.x[:, None], torch.stack([model.y, simulator(1 - model.x.flip(-1))], 1), bounds=model.space, seed=seed
    )
    x = cube(2**21, size)
    first, second = simulator(x), simulator(1 - x.flip(-1))
    for name, share in (("of about 0.7", 0.15), ("of about 0.999", 5e-4)):
        upper, lower = np.quantile(first.numpy(), 1 - share), np.quantile(second.numpy(), share)
        broken = torch.stack([first > upper, second < lower]).double()
        failure = broken.amax(0).mean()
        found = analysis.specification_yield(both, [f"y1 <= {upper}", f"y2 >= {lower}"], num_runs=0, seed=seed)
        yield f"`specification_yield` {name}", holds(found.failure, failure)
        yield "`specification_yield`: shares", holds(found.shares, broken.mean(-1) / failure)

    limit = float(first[:4096].quantile(0.4))
    options = {"environment": dict.fromkeys(range(1, size)), "tolerances": {0: stats.uniform(-0.1, 0.2)}}
    inner = [[0.1] + [0] * (size - 1), [0.9] + [1] * (size - 1)]
    chosen = analysis.robust_design(
        model, inner, **options, criterion="yield", specification=f"y <= {limit}", seed=seed
    )
    parts = x[: 2**16].repeat(len(chosen.x), 1, 1)
    parts[..., 0] = chosen.x + 0.2 * (parts[..., 0] - 0.5)
    yield "`robust_design`: yield", holds(chosen.value, (simulator(parts) <= limit).double().mean(-1))


def of_optima(model: Emulator, simulator: Simulator, seed: int) -> Checks:
    size = model.x.shape[-1]
    corners = torch.cartesian_prod(*[torch.tensor([0.0, 1.0], dtype=torch.float64)] * size)
    points = torch.cat([cube(2**19, size), corners])
    start = points[simulator(points).argmin()].numpy()
    polished = optimize.minimize(lambda x: float(simulator(torch.tensor(x[None]))), start, bounds=[(0, 1)] * size)
    least = polished.fun
    best = analysis.optimize(model, num_draws=128, seed=seed)
    value = simulator(best.x)
    yield "`optimize`: value", holds(best.value, value)
    yield "`optimize`: regret", holds(best.regret, (value - least).clamp_min(0))

    environment = cube(2048, size - 1)

    def outputs(controls: Tensor) -> Tensor:
        points = controls[:, None, None].expand(-1, len(environment), 1), environment.expand(len(controls), -1, -1)
        return simulator(torch.cat(points, -1))

    grid = torch.linspace(0, 1, 401, dtype=torch.float64)
    scores = outputs(grid).quantile(0.9, -1)
    options = {"environment": dict.fromkeys(range(1, size)), "criterion": "quantile", "quantile": 0.9}
    chosen = analysis.robust_design(model, **options, seed=seed)
    there = outputs(chosen.x[:, 0])
    yield "`robust_design`: 0.9 quantile", holds(chosen.value, there.quantile(0.9, -1))
    yield "`robust_design`: mean", holds(chosen.mean, there.mean(-1))
    yield "`robust_design`: variance", holds(chosen.variance, there.var(-1))
    # Of several equally good controls, any may be the one inside.
    optima = grid[scores <= scores.min() + 1e-3 * scores.std()]
    yield "`robust_design`: location", holds(chosen.location, optima, 1 / 800).any(-1)
    yield "`robust_design`: regret", holds(chosen.regret, (there.quantile(0.9, -1) - scores.min()).clamp_min(0))


def of_measurements(model: Emulator, simulator: Simulator, seed: int) -> Checks:
    """The first input is a parameter, which is drawn from its prior for each design."""
    designs, _, size = model.x.shape
    generator = torch.Generator().manual_seed(seed)
    planted = torch.rand(designs, 1, generator=generator, dtype=torch.float64)
    settings = cube(8, size - 1)

    def at(parameter: Tensor, x: Tensor) -> Tensor:
        shape = *parameter.shape[:-1], len(x), -1
        return simulator(torch.cat([parameter[..., None, :].expand(shape), x.expand(shape)], -1))

    noise = _NOISE * float(model.y.std())
    measured = at(planted, settings[:6]) + noise * torch.randn(designs, 6, generator=generator)
    given = {"parameters": [0], "noise_std": noise, "seed": seed}
    fit = analysis.calibrate(model, settings[:6], measured, num_draws=512, **given)
    yield "`calibrate`: parameter", holds(fit.parameters, planted)
    yield "`calibrate`: prediction", holds(fit.predict(settings[6:]), at(planted, settings[6:]))

    match = analysis.history_match(model, settings[:6], measured, num_points=1024, **given)
    nearest = (match.x - planted[:, None]).abs().argmin(-2)
    misses = (at(cube(8192, 1), settings[:6]) - measured[:, None]).abs().amax(-1) / noise
    yield "`history_match`: the truth is kept", match.plausible.gather(-1, nearest)
    yield "`history_match`: final fraction", holds(match.final_fraction, (misses <= match.cutoff).double().mean(-1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--designs", type=int, default=10, help="for each simulator")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tuning", action="store_true", help="use the simulators that set the extra caution")
    options = parser.parse_args()
    cases = TUNING if options.tuning else CASES
    warnings.simplefilter("ignore")
    found: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for number, (name, (size, simulator, runs)) in enumerate(cases.items()):
        seed = options.seed * len(cases) + number
        bounds = [[0] * size, [1] * size]
        x = design.latin_hypercube(runs, bounds, batch_shape=options.designs, seed=seed)
        model = torchshp.emulate(x, simulator(x), bounds=bounds, seed=seed)
        truth = simulator(x_new := cube(1024, size))
        found["Q² of the emulator"][name] = torchshp.validation.q2(model.predict(x_new), truth).tolist()
        for checks in (
            of_distribution,
            of_sensitivity,
            of_dependence,
            of_logarithm,
            of_specification,
            of_optima,
            of_measurements,
        ):
            for answer, is_held in checks(model, simulator, seed):
                found[answer][name] += is_held.flatten().tolist()
                print(f"{name}, {answer}: {np.mean(found[answer][name]):.2f}", file=sys.stderr)
    print_header("Answer", "All", *cases)
    for answer, by_case in found.items():
        shares = [np.mean(values) for values in by_case.values()]
        print_row([answer, *(f"{share:.2f}" for share in (np.mean(shares), *shares))])


if __name__ == "__main__":
    main()
