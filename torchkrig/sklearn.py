"""The models as a scikit-learn regressor.

The wrapper validates data as scikit-learn expects, and then passes it to a torchkrig model. Tables
with categories skip that validation, which would refuse text, and the model checks them itself.
"""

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
    """Fill a masked array's gaps with NaN, since scikit-learn would read what is under the mask."""
    if isinstance(table, np.ma.MaskedArray):
        return as_float64(table, name).numpy()
    return table


def _with_labels(validated: np.ndarray, original: Any) -> Table:
    """Give a validated table its column labels back, since the model's options may name them."""
    labels = column_names(original)
    if labels is None:
        return validated
    return dict(zip(labels, validated.T, strict=True))


def _flat_if_one_output(values: Any) -> np.ndarray:
    """Return ``N x m`` values as an array, which is ``N`` if ``m`` is 1."""
    array = np.asarray(values)
    return array[:, 0] if array.shape[1] == 1 else array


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
        """Fit the model.

        Args:
            X: The inputs, ``n x d``. A DataFrame may have columns of categories.
            y: The outputs, ``n`` or ``n x m``.

        Returns:
            This regressor.
        """
        require_same_rows({"X": X, "y": y})
        X = _unmasked(X, "X")
        y = _unmasked(y, "y")
        options = dict(self.options or {})
        has_categories = not issparse(X) and read_categories(X, options.get("cat_dims"))
        if has_categories:
            validate_data(self, X, y, skip_check_array=True)
        else:
            validated, y = validate_data(
                self, X, y, multi_output=True, y_numeric=True, dtype=np.float64
            )
            X = _with_labels(validated, X)

        rng = check_random_state(self.random_state)
        options.setdefault("seed", int(rng.randint(2**31)))
        if self.noise is not None:
            options.setdefault("noise", self.noise)
        model_class = AdaptiveKriging if self.model is None else self.model
        self.model_ = model_class(X, y, **options).fit()
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict at new points.

        Args:
            X: The points, ``N x d``.
            return_std: Whether to return the standard deviation too. It leaves out the noise.

        Returns:
            The mean, or the mean and the standard deviation. Each is ``N`` for one output, and
            otherwise ``N x m``.
        """
        check_is_fitted(self)
        if self.model_.categories:
            validate_data(self, X, reset=False, skip_check_array=True)
        else:
            validated = validate_data(self, _unmasked(X, "X"), reset=False, dtype=np.float64)
            X = _with_labels(validated, X)
        mean, std = self.model_.predict(X)
        if return_std:
            return _flat_if_one_output(mean), _flat_if_one_output(std)
        return _flat_if_one_output(mean)
