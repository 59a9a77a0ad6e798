"""Draws the README's picture: an SHP beside a stationary GP, fitted to the same runs.

python scripts/draw_shp_and_gp.py
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchshp
from torchshp import plots, problems, validation

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "images" / "shp-and-gp.png"


def draw(problem: problems.Problem, runs: int) -> Figure:
    x, x_test = (problem.from_unit(torch.linspace(0, 1, count, dtype=torch.float64)) for count in (runs, 1000))
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    models = {"Stationary GP": torchshp.GPModel, "SHP": torchshp.SHPModel}
    for ax, (name, kind) in zip(figure.subplots(1, 2, sharey=True), models.items(), strict=True):
        model = kind(x, problem(x))
        model.fit()
        plots.fit(model, truth=problem, ax=ax)
        error = validation.rmse(model.predict(x_test), problem(x_test))
        ax.set(title=f"{name}: RMSE {error:.2g}", xlabel="x")
    figure.axes[1].set_ylabel("")
    figure.axes[1].get_legend().remove()  # type: ignore[union-attr]
    return figure


if __name__ == "__main__":
    one_input = [name for name, problem in problems.PROBLEMS.items() if problem.num_inputs == 1]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problem", choices=one_input, default="damped_cosine")
    parser.add_argument("--runs", type=int, default=15, help="evenly spaced")
    parser.add_argument("--out", type=Path, default=PICTURE)
    options = parser.parse_args()
    draw(problems.PROBLEMS[options.problem], options.runs).savefig(options.out, dpi=150)
