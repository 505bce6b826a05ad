"""The models as a scikit-learn regressor."""

from typing import Any, Self

import numpy as np

from torchkrig.extras import require
from torchkrig.models.adaptive import AdaptiveKriging

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data  # noqa: E402

__all__ = ["KrigingRegressor"]


class KrigingRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Any torchkrig model, for pipelines and grid searches.

    Args:
        model: A torchkrig model class. None is ``AdaptiveKriging``.
        options: Its arguments, such as ``{"kernel": "gaussian"}``.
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
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, dtype=np.float64)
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
        moments = self.model_.predict(validate_data(self, X, reset=False, dtype=np.float64))
        mean, std = (part[:, 0] if part.shape[1] == 1 else part for part in moments)
        return (mean, std) if return_std else mean
