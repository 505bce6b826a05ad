"""The models as a scikit-learn regressor."""

from typing import Any, Self

import numpy as np
from scipy.sparse import issparse

from torchkrig.data.categories.cat_dims import read_categories
from torchkrig.data.tables import Table, as_float64, column_names, require_same_rows
from torchkrig.extras import require
from torchkrig.models.adaptive import AdaptiveKriging

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data  # noqa: E402

__all__ = ["KrigingRegressor"]


def _unmasked(table: Any, name: str) -> Any:
    """scikit-learn would read what lies under a mask."""
    return as_float64(table, name).numpy() if isinstance(table, np.ma.MaskedArray) else table


def _labelled(array: np.ndarray, given: Any) -> Table:
    """A validated table with the labels that it had, by which the model matches its options."""
    names = column_names(given)
    return array if names is None else dict(zip(names, array.T, strict=True))


class KrigingRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Any torchkrig model, for pipelines and grid searches.

    Args:
        model: A torchkrig model class. None is ``AdaptiveKriging``.
        options: Its arguments, such as ``{"kernel": "gaussian"}`` or ``{"cat_dims": ["alloy"]}``.
        noise: ``"infer"`` or a variance. None leaves the model's default.
        random_state: Seeds the model.

    Attributes:
        model_: The fitted torchkrig model.
    """

    def __init__(
        self,
        model: Any = None,
        options: dict[str, Any] | None = None,
        noise: float | str | None = None,
        random_state: Any = None,
    ):
        self.model = model
        self.options = options
        self.noise = noise
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to ``n x d`` inputs and ``n`` or ``n x m`` outputs."""
        require_same_rows({"X": X, "y": y})
        X, y = _unmasked(X, "X"), _unmasked(y, "y")
        if not issparse(X) and read_categories(X, (self.options or {}).get("cat_dims")):
            validate_data(self, X, y, skip_check_array=True)  # The model checks the values.
        else:
            array, y = validate_data(
                self, X, y, multi_output=True, y_numeric=True, dtype=np.float64
            )
            X = _labelled(array, X)
        options: dict[str, Any] = {
            "seed": int(check_random_state(self.random_state).randint(2**31))
        }
        options |= {} if self.noise is None else {"noise": self.noise}
        self.model_ = (self.model or AdaptiveKriging)(
            X, y, **dict(options, **self.options or {})
        ).fit()
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean and, if asked, the standard deviation without noise; flat for one output."""
        check_is_fitted(self)
        if self.model_.categories:
            validate_data(self, X, reset=False, skip_check_array=True)
        else:
            X = _labelled(validate_data(self, _unmasked(X, "X"), reset=False, dtype=np.float64), X)
        moments = map(np.asarray, self.model_.predict(X))
        mean, std = (part[:, 0] if part.shape[1] == 1 else part for part in moments)
        return (mean, std) if return_std else mean
