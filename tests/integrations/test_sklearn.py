import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import torchshp
from torchshp.integrations.sklearn import SHPRegressor

X, NEW = (pd.DataFrame(np.random.default_rng(n).random((n, 2)), columns=["a", "b"]) for n in (20, 5))
Y = pd.DataFrame({"wave": np.sin(3 * X.a) + X.b, "product": X.a * X.b, "decay": np.exp(-X.a - X.b)})


@parametrize_with_checks([SHPRegressor()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def several():
    return SHPRegressor(random_state=3).fit(X, Y)


def test_several_outputs_are_emulates_members(several):
    prediction = torchshp.emulate(X, Y.T, seed=3).predict(NEW)
    mean, std = pickle.loads(pickle.dumps(several)).predict(NEW, return_std=True)
    np.testing.assert_allclose(mean, prediction.mean.T)
    np.testing.assert_allclose(std, prediction.std.T)
    np.testing.assert_allclose(several.predict_interval(NEW, 0.8)[1], prediction.quantile(0.9).T)
    np.testing.assert_allclose(np.einsum("iik->ik", several.predict(NEW, return_cov=True)[1]), std**2, rtol=0.01)
    samples = several.sample_y(NEW, 200)
    assert samples.shape == (5, 3, 200) and (abs(samples.mean(-1) - mean) < 0.5 * std).all()


def test_columns_are_checked_by_name(several):
    with pytest.raises(ValueError, match="feature names"):
        several.predict(NEW[["b", "a"]])


def test_in_a_cross_validated_pipeline():
    assert cross_val_score(make_pipeline(StandardScaler(), SHPRegressor()), X, Y.wave, cv=4).min() > 0.9
