"""Distributions, correlations and specifications on the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.cli.test_goals import folder, run, written  # noqa: F401
from torchshp.alerts import UserError
from torchshp.tables.distributions import correlations_in, marginals_in, read_distributions
from torchshp.tables.format import Format

GIVEN = "--distributions inputs.csv --correlations pairs.csv"


def marginal(header, row, levels=None):
    Path("inputs.csv").write_text(f"name,distribution,{header}\na,{row}\n")
    return marginals_in(read_distributions("inputs.csv", Format()), ["a"], levels or {})["a"]


@pytest.mark.parametrize("family", ["normal", "Log-normal", "uniform", "gamma", "gumbel", "weibull"])
def test_a_family_has_the_mean_and_sd_given(family):
    for sd in ("0.6", "20%"):
        found = marginal("mean,sd", f"{family},3,{sd}")
        assert (found.mean(), found.std()) == pytest.approx((3, 0.6))


def test_families_with_ends_and_levels():
    beta = marginal("mean,sd,lower,upper", "beta,3,0.5,2,6")
    assert (beta.mean(), beta.std(), *beta.support()) == pytest.approx((3, 0.5, 2, 6))
    assert marginal("lower,mode,upper", "triangular,1,2,6").mean() == pytest.approx(3)
    assert marginal("mean,sd,lower,upper", "normal,0,1,0,").mean() == pytest.approx((2 / np.pi) ** 0.5)
    assert marginal("levels,probabilities", "discrete,1|5,0.25|0.75").mean() == 4
    assert marginal("levels", "category,tin|zinc", {"a": ["lead", "tin", "zinc"]}) == {"tin": 0.5, "zinc": 0.5}


@pytest.mark.parametrize(
    ("header", "row", "words"),
    [
        ("mean,sd", "normal,1,", "takes mean and sd"),
        ("mean,sd,mode", "normal,1,1,2", "leave the others empty"),
        ("mean,sd", "normal,1,-1", "above 0"),
        ("mean,sd", "lognormal,-1,1", "no lognormal"),
        ("mean,sd", "weibull,-1,1", "no weibull"),
        ("mean,sd", "cauchy,1,1", "not a distribution"),
        ("mean,sd", "normal,one,1", "not a number"),
        ("levels,probabilities", "category,1|2,0.5|0.6", "sum to 1"),
    ],
)
def test_a_bad_row_is_named(header, row, words):
    with pytest.raises(UserError, match=f"line 2.*{words}"):
        marginal(header, row)


@pytest.mark.parametrize("text", ["first,second,correlation\nb,a,0.8\n", "b,a,0.8\n", ",a,b\na,1,\nb,0.8,1\n"])
def test_correlations_as_pairs_or_as_a_matrix(text):
    Path("pairs.csv").write_text(text)
    assert correlations_in("pairs.csv", Format(), ["a", "b"])["b", "a"] == 0.8


@pytest.mark.parametrize("top", ["", "first,second,correlation\n", "one,other,rho\n"])
def test_a_pair_without_its_number_is_not_taken_for_a_header(top):
    Path("pairs.csv").write_text(f"{top}a,b,\nb,c,0.5\n")
    with pytest.raises(UserError):
        correlations_in("pairs.csv", Format(), list("abc"))


def test_from_a_design_to_the_yield(capsys):
    Path("inputs.csv").write_text("name,distribution,mean,sd\nb,normal,0,1\na,normal,0,1\nc,normal,0,1\n")
    Path("pairs.csv").write_text("first,second,correlation\na,b,0.8\n")
    assert written(f"design {GIVEN} -n 256 --method sobol").corr().a.b == pytest.approx(0.8, abs=0.02)
    Path("bounds.csv").write_text("name,lower,upper\na,-6,6\nb,-6,6\nc,-6,6\n")
    x = written("design --bounds bounds.csv -n 20")
    x.assign(total=x.a + x.b + x.c, last=x.c).to_csv("runs.csv", index=False)
    assert run("fit runs.csv --output total last --quick --save m.shp") == 0
    spread = written(f"propagate m.shp {GIVEN} --output total --quantile 0.9").set_index("statistic").value
    assert spread.tolist() == pytest.approx([0, 4.6**0.5, stats.norm.ppf(0.9) * 4.6**0.5], abs=0.03)
    assert written(f"sensitivity m.shp {GIVEN} --output total").shapley.tolist() == pytest.approx(
        [0.39, 0.39, 0.22], abs=0.02
    )
    grouped = written(f"sensitivity m.shp {GIVEN} --output total --group pair=a,b")
    assert grouped.input.tolist() == ["pair", "c"] and grouped.total[0] == pytest.approx(3.6 / 4.6, abs=0.01)
    rare = written(f"yield m.shp {GIVEN} --constraint total<=9").set_index("quantity").value
    assert rare["failure probability"] == pytest.approx(stats.norm.sf(9 / 4.6**0.5), rel=0.1)
    assert written(f"yield m.shp {GIVEN} --constraint total<=1 --constraint last>=0 --suggest 2").shape == (2, 3)
    pd.DataFrame({"c": [0, 1, 2], "a": [1, 1, 4], "b": 0}).to_csv("rows.csv", index=False)
    assert written("propagate m.shp --distributions rows.csv").value[0] == pytest.approx(3, abs=0.02)
    Path("measured.csv").write_text("total\n2\n")
    found = written(f"calibrate m.shp measured.csv {GIVEN} --noise-sd 1").set_index("parameter")["mean"]
    assert found[["a", "c"]].tolist() == pytest.approx([3.6 / 5.6, 2 / 5.6], abs=0.1)
    assert run(f"report m.shp {GIVEN} --constraint total<=1 --output last") == 0
    assert "The yield" in Path("report.html").read_text() and "The spread of each" in Path("report.html").read_text()
    for line, words in [
        ("propagate m.shp --correlations pairs.csv", "Give --distributions"),
        ("yield m.shp --constraint a<=1", 'no output "a"'),
        ("sensitivity m.shp --group g=a,z", '"z"'),
    ]:
        assert run(line) == 1 and words in capsys.readouterr().err
