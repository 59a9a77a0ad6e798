"""The verdict is on the fit that the user holds, on the scale that suits its output."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.stats import qmc

from torchshp import AverageModel, GPModel
from torchshp.findings.finding import Finding
from torchshp.findings.verdicts import headline_of, label_of
from torchshp.validation import accuracy, cross_validate

X = qmc.LatinHypercube(2, rng=1).random(30)
Y = np.sin(5 * X[:, 0]) + abs(X[:, 1] - 0.4)


def fitted(model):
    model.fit()
    return model


def codes(findings):
    return [finding.code for finding in findings]


def test_folds_that_are_far_less_sure_do_not_vouch_for_a_fit():
    class Overfitted(GPModel):
        """Once it has all the runs, it claims a tenth of its spread."""

        def predict(self, x, *, noisy=False):
            prediction = super().predict(x, noisy=noisy)
            return SimpleNamespace(std=prediction.std / 10) if self.mask.all() else prediction

    honest, overfitted = (cross_validate(fitted(kind(X, Y, kernel="matern12"))) for kind in (GPModel, Overfitted))
    assert honest.verdict == "cautious" and overfitted.verdict == "doubtful"
    assert "surer_than_folds" in codes(overfitted.findings) and "wide_intervals" not in codes(overfitted.findings)


def test_folds_that_chose_other_weights_do_not_vouch_for_a_fit():
    model = fitted(AverageModel([GPModel(X, Y), GPModel(X, Y, kernel="matern12", isotropic=True)]))
    assert "unlike_folds" not in codes(cross_validate(model).findings)
    model.weights.copy_(torch.tensor([0.0, 1.0]))
    assert "unlike_folds" in codes(cross_validate(model).findings)


def test_an_output_over_decades_is_judged_by_its_relative_error():
    y = np.exp(12 * X[:, 0] + 4 * abs(X[:, 1] - 0.4))
    result = cross_validate(fitted(GPModel(X, y, transform="log")))
    (relative,) = (each.values for each in result.findings if each.code == "relative_accuracy")
    errors = np.log(result.prediction.mean.numpy() / y)
    assert relative["q2"] == pytest.approx(1 - np.mean(errors**2) / np.log(y).var())
    assert not {"extreme_runs", "low_q2", "negative_predictions"} & set(codes(result.findings))
    assert "negative_predictions" in codes(cross_validate(fitted(GPModel(X, y))).findings)


def test_a_fit_that_is_good_only_where_the_output_is_large_says_so():
    y = np.geomspace(1e-6, 1, 200)
    assert codes(accuracy.judge(y, y + 0.01, 0.997, 0)) == ["relative_accuracy", "small_values"]
    assert codes(accuracy.judge(y, np.full(200, y.mean()), 0, 0)) == ["relative_accuracy", "low_q2"]


def test_the_kind_of_care_is_named():
    rough, gaps = [Finding("moderate_q2")], [Finding("unexplored"), Finding("no_refit")]
    assert headline_of(rough) == "Use this emulator with care. It gives only a rough picture."
    assert label_of(gaps) == "Use with care: unproven" and label_of(rough + gaps) == "Use with care: rough, unproven"
    assert label_of([*rough, Finding("narrow_intervals")]) == "Overconfident"


def test_neither_a_constant_output_nor_a_stray_attribute_casts_doubt():
    model = fitted(GPModel(X, np.stack([Y, np.full(30, 3.0)]), mask=np.arange(30) < np.array([[30], [21]])))
    model.weights = None
    assert not {"surer_than_folds", "unlike_folds"} & {
        each.code for own in cross_validate(model).findings for each in own
    }
