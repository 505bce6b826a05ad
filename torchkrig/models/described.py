"""``AdaptiveKriging`` for a search whose ``Choice`` inputs have features."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from torchkrig.data.tables import Table
from torchkrig.data.units import Units
from torchkrig.methods.described import DescribedMethod, Embedding
from torchkrig.models.adaptive import AdaptiveKriging


class DescribedKriging(AdaptiveKriging):
    """An ``AdaptiveKriging`` in which options with similar features inform one another.

    It takes and reports on the same inputs as its base class, whose arguments it shares.

    Args:
        features: For some categories, by name or else by position, a row of numbers for each of
            the options that ``cat_dims`` lists, in that order.
    """

    def __init__(
        self,
        train_X: Table,
        train_Y: Table,
        train_Yvar: Table | None = None,
        *,
        features: Mapping[Hashable, Any],
        **options: Any,
    ):
        super().__init__(train_X, train_Y, train_Yvar, **options)
        names = self.input_names or []
        # Positions still hold when the model is refitted to a table without names.
        self.options["features"] = {
            names.index(name) if name in names else name: np.asarray(table, dtype=float).tolist()
            for name, table in features.items()
        }

    def method(self, units: Units) -> DescribedMethod:  # type: ignore[override]
        """Return the adaptive combination of the features, for data in ``units``."""
        scaling = units.scaling
        assert scaling.one_hot is not None
        features = self.options["features"]
        tables = {
            category: _with_unit_ranges(np.array(features[position]))
            for category, position in enumerate(scaling.one_hot.sizes)
            if position in features and np.ptp(features[position], axis=0).any()
        }
        embedding = Embedding.of(scaling.layout, tables, scaling.centre)
        inner = replace(super().method(units), columns=embedding.columns)
        return DescribedMethod(inner=inner, embedding=embedding)


def _with_unit_ranges(features: np.ndarray) -> np.ndarray:
    """Divide each column by its range, and drop those that are the same for every option."""
    ranges = np.ptp(features, axis=0)
    return features[:, ranges > 0] / ranges[ranges > 0]
