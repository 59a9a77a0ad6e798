"""Findings as data, the checks of a table in Python, and a model that is not the library's."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import qmc

import torchshp
from torchshp import GPModel, legacy
from torchshp.cli.messages import as_command
from torchshp.validation import Finding, checks, cross_validate, diagnose

X = pd.DataFrame(qmc.LatinHypercube(2, rng=4).random(30), columns=["u", "v"])
Y = (np.sin(3 * X.u) + X.v**2).rename("flow")


def codes(findings):
    return [finding.code for finding in findings]


def test_an_outlier_is_data_and_each_audience_has_its_own_remedy():
    result = cross_validate(GPModel(X, Y + 9 * (X.index == 6)), 3)
    (found,) = (each for each in result.findings if each.code == "outliers")
    assert (found.runs, found.verdict, result.trusted) == ((6,), "doubtful", False)
    assert "outliers=True" in found.remedy and "at index 6" in str(found)
    with as_command():
        assert "--outliers" in found.remedy and "=" not in found.remedy
    assert [Finding(*json.loads(json.dumps(each.as_data()))) for each in result.findings] == list(result.findings)
    assert pickle.loads(pickle.dumps(result)).findings == result.findings


def test_a_batch_has_findings_and_trust_for_each_member():
    y = np.stack([Y, np.where(X.index % 9 == 2, -999, Y), Y])[None]
    mask = np.ones(y.shape, bool)
    mask[0, 2, 1:] = False
    with pytest.warns(torchshp.FitWarning):
        result = cross_validate(GPModel(X, y, mask=mask), 5)
    assert result.trusted.tolist() == [[True, False, False]] and result.findings.shape == (1, 3)
    assert (result.findings[0, 1][0].code, result.findings[0, 1][0].runs) == ("failure_mark", (2, 11, 20, 29))


def test_an_output_among_the_inputs_is_found_unless_they_are_declared(monkeypatch):
    x = X.assign(cost=X.u * X.v, gravity=9.81)
    found = cross_validate(GPModel(x, Y), 3).findings[0]
    assert (found.code, found.values["names"]) == ("derived_input", ["cost"])
    monkeypatch.setattr(checks, "findings_on_inputs", None)
    assert "derived_input" not in codes(cross_validate(GPModel(x, Y, bounds=[[0] * 4, [1, 1, 1, 10]]), 3).findings)
    assert cross_validate(GPModel(x, Y), 3).scores().q2 > 0.9  # Only a verdict needs the check.


def test_errors_carry_their_remedy(tmp_path):
    for fail, code in (
        (lambda: torchshp.load(tmp_path / "absent"), "no_model_file"),
        (lambda: GPModel(X, Y.where(X.index > 0)), "not_finite"),
    ):
        with pytest.raises((OSError, ValueError)) as caught:
            fail()
        finding = pickle.loads(pickle.dumps(caught.value)).args[0].finding
        assert finding.code == code and str(caught.value).endswith(finding.remedy)


def test_the_sentences_in_a_released_file_become_findings():
    text = "Check the runs at index 3 and at index 12, which are far from what the runs nearby suggest."
    held = {"method": "... with no refit ...", "mean": [[0.0]], "remarks": [[[text, "doubtful"]]]}
    notes = legacy.upgrade_notes({"outputs": ["y"], "doubts": {"y": ["Mind the table."]}, "validation": held})
    table, outliers = (Finding(*each) for each in notes["validation"]["remarks"][0])
    assert (str(table), table.verdict, outliers.code, outliers.runs) == (
        "Mind the table.",
        "doubtful",
        "outliers",
        (3, 12),
    )
    assert notes["validation"]["refitted"] is False and legacy.upgrade_notes(notes) == notes


class Wrapper:
    """A `Refittable` with no other member, which is no torch module."""

    def __init__(self, inner):
        self._inner = inner
        self.space, self.output_names, self.batch_shape = inner.space, None, inner.batch_shape
        self.x, self.y, self.mask, self.is_fitted = inner.x, inner.y, inner.mask, True
        self.predict, self.draws, self.fit = inner.predict, inner.draws, inner.fit
        self.condition, self.select = inner.condition, inner.select

    def subset(self, mask=None):
        return Wrapper(self._inner.subset(mask))


def test_a_foreign_model_is_validated_as_the_librarys_own_is():
    own = GPModel(X, Y, bounds=[[0, 0], [1, 1]])
    own.fit()
    foreign = Wrapper(own)
    assert cross_validate(foreign, 3).findings == cross_validate(own, 3).findings
    new = pd.DataFrame(qmc.LatinHypercube(2, rng=5).random(10), columns=X.columns)
    y = np.sin(3 * new.u) + new.v**2
    torch.testing.assert_close(diagnose(foreign, new, y).mahalanobis, diagnose(own, new, y).mahalanobis)
    with pytest.raises(TypeError, match=r"torch\.nn\.Module"):
        cross_validate(foreign, 3, device="cpu")
    with pytest.raises(TypeError, match="leave_one_out"):
        cross_validate(foreign, "loo", refit=False)
