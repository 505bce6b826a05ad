"""``Result.model`` of a campaign with fidelities: a model of the truth, from every level."""

import warnings

import numpy as np
import torch
from botorch.models.model import Model
from botorch.models.transforms.input import Log10

from torchkrig.data.categories.fidelities import MIN_ROWS_PER_LEVEL
from torchkrig.data.tables import unused_name
from torchkrig.models.adaptive import AdaptiveKriging
from torchkrig.models.fidelity import MultiFidelityKriging
from torchkrig.optimize import final_model
from torchkrig.optimize.outputs import Outputs
from torchkrig.search.goals import goal_for
from torchkrig.search.history import History
from torchkrig.search.surrogates import ModelFactory, Part, factory
from torchkrig.search.surrogates.parts import Rows, as_one, groups
from torchkrig.space.space import Space


def truth_model(
    space: Space,
    history: History,
    depths: np.ndarray,
    outputs: Outputs,
    build: ModelFactory,
    seed: int,
    device: torch.device,
) -> Model:
    """``final_model`` for rows that were evaluated ``depths`` levels below the truth, ``n``."""
    m = len(outputs.directions)
    goal = goal_for(m, history.Y.shape[-1] - m)
    Y = np.full_like(history.Y, np.nan)
    for depth in np.unique(depths):  # Each level has its own units, and so its own penalties.
        rows = np.flatnonzero(depths == depth)
        values = final_model.ordinary_values(history.of_rows(rows[None]), outputs, goal).Y
        has_enough = np.isfinite(values).sum(axis=1, keepdims=True) >= MIN_ROWS_PER_LEVEL
        Y[:, rows] = np.where(has_enough, values, np.nan)

    has_truth = np.isfinite(Y[0, depths == 0]).any(axis=0).all()
    if not (has_truth and factory.kind_of(build) is AdaptiveKriging):
        truth = history.of_rows(np.flatnonzero(depths == 0)[None])
        model = final_model.final_model(space, truth, outputs, build, seed, device)
        if depths.any():
            warnings.warn(
                "result.model is fitted to the truth alone. It takes the cheaper levels too with "
                f"the default model, once the truth has {MIN_ROWS_PER_LEVEL} values.",
                stacklevel=5,
            )
        return model

    X = np.column_stack([history.X[0], -depths])
    table = Rows(X[None], Y * outputs.signs, history.Yvar)
    parts = []
    for group in groups(Y[0], history.variances[0]):
        columns = list(group.outputs)
        parts.append(Part(columns, _fit(space, table, columns, seed, device)))
    model = final_model.AtTruth(as_one(parts), space, ends=None)
    model.output_names = list(outputs.names)
    return model


def _fit(
    space: Space, table: Rows, columns: list[int], seed: int, device: torch.device
) -> MultiFidelityKriging:
    """Model some outputs, from rows whose last input is the level."""
    rows, Y, Yvar = table.observations(columns, device)
    levels = rows[:, -1]
    X, cat_dims = final_model.user_inputs(space, rows[:, :-1].cpu().numpy(), device)
    if isinstance(X, dict):
        X[unused_name("fidelity", X)] = levels
    else:
        X = rows
    log_columns = final_model.log_columns(space)
    return MultiFidelityKriging(
        X,
        Y,
        Yvar,
        fidelity=-1 if levels.any() else None,
        seed=seed,
        input_transform=Log10(log_columns) if log_columns else None,
        cat_dims=cat_dims,
        max_rows=None,
    ).fit()
