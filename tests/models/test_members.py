import numpy as np
import pandas as pd
import pytest
import torch

import torchshp
from tests.released.kinds import FEW, SMALL, X, Y
from torchshp import GPModel, SHPModel, TwoFidelityModel

PAIR = torch.stack([Y, (3 * FEW.sum(-1)).exp()])
MODELS = {
    "masked": lambda: SHPModel(FEW, PAIR, mask=torch.arange(len(Y)) < torch.tensor([[99], [9]]), **SMALL),
    "varying": lambda: GPModel(FEW.repeat(3, 1), torch.cat([PAIR, 1.1 * PAIR, PAIR - 0.1], -1), noise="varying"),
    "two fidelities": lambda: TwoFidelityModel(GPModel(X, X.sum(-1)), FEW, PAIR, scale="constant"),
    "default": lambda: torchshp.emulate(FEW, PAIR),
    "field": lambda: torchshp.FieldModel(FEW, PAIR[..., None] * torch.arange(1, 5)),
}


@pytest.mark.parametrize("kind", MODELS)
def test_a_member_predicts_as_it_does_in_its_batch(kind):
    model = MODELS[kind]()
    if kind != "default":
        model.fit()
    whole = model.predict(X[-4:] / 2, noisy=True)
    for position in (0, 1):
        own = model.select(np.unravel_index(position, model.batch_shape)).predict(X[-4:] / 2, noisy=True)
        torch.testing.assert_close((own.mean, own.std), (whole.mean[position], whole.std[position]), rtol=1e-4, atol=0)


def named_runs():
    frame = pd.DataFrame({"lift": X[:12, 0].sin(), "drag": X[:12, 1].exp(), "mass": X[:12].sum(-1)})
    return X[:12].numpy(), frame


@pytest.mark.parametrize("form", [lambda y: y, lambda y: y.T, dict, lambda y: y.to_dict("list")])
def test_outputs_are_named_selected_and_saved(form, tmp_path):
    x, y = named_runs()
    model = torchshp.GPModel(x, form(y))
    model.fit()
    model.save(tmp_path / "model.shp")
    model = torchshp.load(tmp_path / "model.shp")
    assert model.output_names == model.subset(np.eye(12)[:2, None] == 0).output_names == ("lift", "drag", "mass")
    drag = model.select("drag")
    assert drag.output_names == ("drag",) and drag.batch_shape == () and drag.select("drag") is drag
    assert drag.predict(x / 2).mean.allclose(model.predict(x / 2).mean[1])
    assert model.select(-1).output_names == ("mass",)
    for wrong in ("thrust", 3, True, 1.0):
        with pytest.raises(ValueError, match=r"Give one of \['lift', 'drag', 'mass'\] or a position"):
            model.select(wrong)


def test_outputs_are_matched_by_name():
    x, y = named_runs()
    noise = pd.DataFrame({"mass": 0.3, "lift": 0.1, "drag": 0.2}, y.index)
    model = torchshp.GPModel(x[:9], y[:9], noise=noise[:9])
    grown = model.condition(x[9:], y[9:][["mass", "drag", "lift"]], noise=noise[9:])
    np.testing.assert_array_equal(grown.y, y.T)
    np.testing.assert_array_equal(grown.noise, noise[list(y)].T)
    with pytest.raises(ValueError, match=r"lacks the outputs \['mass'\]"):
        model.condition(x[9:], y[9:][["lift", "drag"]], noise=0.1)


def test_the_runs_of_a_model_cannot_be_changed():
    with pytest.raises(AttributeError, match="never change"):
        torchshp.GPModel(*named_runs()).runs.noise = None
