"""The default emulator as a scikit-learn regressor."""

import numbers
from importlib.util import find_spec
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from torchshp.data import ArrayLike
from torchshp.models.default import emulate
from torchshp.models.results.prediction import Prediction
from torchshp.models.traits import Traits
from torchshp.space import categories, labels
from torchshp.space.domain import declared
from torchshp.space.kinds import Category

if find_spec("sklearn") is None:
    raise ImportError('This adapter needs scikit-learn. Run `pip install ".[sklearn]"` in the torchshp checkout.')

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["SHPRegressor"]


class SHPRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """`torchshp.emulate` with the methods of scikit-learn's `GaussianProcessRegressor`.

    Args:
        bounds: A `Space`, or [2, d], the box to scale to the unit cube. The default is the range of the runs.
        output_transform: The `transform` of `emulate`, a name that scikit-learn keeps for transformers.
        limits: As for `emulate`.
        random_state: The seed of the fit. As elsewhere in scikit-learn, None takes one from NumPy's global generator.

    Attributes:
        emulator_: The fitted model, with one member for each column of a two-dimensional y. It keeps their names.
    """

    output_transform = "auto"  # These two serve older pickles.
    limits = None

    def __init__(
        self,
        *,
        bounds: ArrayLike | None = None,
        output_transform: str = "auto",
        limits: tuple[Any, Any] | None = None,
        random_state: Any = 0,
    ) -> None:
        self.bounds = bounds
        self.output_transform = output_transform
        self.limits = limits
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit to X, [n, d], and y, [n] or [n, outputs]."""
        labels.check_order(labels.run_index(y), labels.run_index(X), "y")
        bounds = self.bounds
        names = labels.column_names(y.to_frame() if isinstance(y, pd.Series) else y)
        if declared(bounds) or categories.find(X):
            y = validate_data(self, y=y, multi_output=True, y_numeric=True)
            validate_data(self, X, skip_check_array=True)
        else:
            bounds = labels.bounds_table(bounds, labels.column_names(X))
            X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, dtype=np.float64, ensure_min_samples=2)
        y = y.T
        if names:
            y = dict(zip(names, y if len(names) > 1 else [y], strict=True))
        self.emulator_ = emulate(
            X, y, bounds=bounds, transform=self.output_transform, limits=self.limits, seed=_seed(self.random_state)
        )
        return self

    def predict(self, X: ArrayLike, return_std: bool = False, return_cov: bool = False) -> Any:
        """The mean, [m] or [m, outputs], alone or with its standard deviation or its covariance, [m, m, ...]."""
        if return_std and return_cov:
            raise ValueError("Ask for return_std or return_cov, not both. The covariance holds the variances.")
        prediction = self._predict(X)
        mean = self._outputs_last(prediction.mean)
        if return_std or return_cov:
            return mean, self._outputs_last(prediction.std if return_std else prediction.covariance())
        return mean

    def predict_interval(self, X: ArrayLike, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the central interval, shaped like the mean. They are exact, where mean ± 1.96 std is not."""
        lower, upper = self._predict(X).interval(level)
        return self._outputs_last(lower), self._outputs_last(upper)

    def sample_y(self, X: ArrayLike, n_samples: int = 1, random_state: Any = 0) -> np.ndarray:
        """Joint samples, [m, n_samples] or [m, outputs, n_samples]."""
        return self._outputs_last(self._predict(X).sample(n_samples, seed=_seed(random_state)).movedim(0, -1), -2)

    def _predict(self, X: ArrayLike) -> Prediction:
        check_is_fitted(self, "emulator_")
        has_kinds = bool(Traits(self.emulator_).domain.kinds)
        X = validate_data(self, X, dtype=np.float64, reset=False, skip_check_array=has_kinds)
        if has_kinds and hasattr(self, "feature_names_in_") and not labels.column_names(labels.as_frame(X)):
            X = self._by_feature_names(X)
        return self.emulator_.predict(X)

    def _by_feature_names(self, X: ArrayLike) -> ArrayLike:
        """An array stands for the frame of the fit. Where that has text and the array numbers, they are positions."""
        space = self.emulator_.space
        cells = np.asarray(X, dtype=object)
        if cells.ndim != 2:
            raise ValueError(f"X has shape {list(cells.shape)}, and must be [m, {len(space)}].")
        frame = pd.DataFrame(cells, columns=self.feature_names_in_)[list(space)].infer_objects()
        has_positions = any(
            isinstance(kind, Category) and isinstance(kind.levels[0], str) and frame[name].dtype.kind in "if"
            for name, kind in space.items()
        )
        return frame.to_numpy() if has_positions else frame

    def _outputs_last(self, values: torch.Tensor, position: int = -1) -> np.ndarray:
        return (values.movedim(0, position) if self.emulator_.batch_shape else values).detach().cpu().numpy()


def _seed(random_state: Any) -> int:
    if isinstance(random_state, numbers.Integral):
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31 - 1))
