"""The model of a whole campaign, in the user's units and signs: ``Result.model``.

The user's factory expects working data: inputs in the unit cube, and outputs that are standardised
and negated. So a model is first built on that. A model that scales its data itself, as the
library's do, is then built again on the user's data. Any other is wrapped in ``InUserUnits``.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.models.transforms import Standardize
from botorch.models.transforms.input import Log10
from botorch.posteriors import Posterior
from torch import Tensor

from torchkrig import legacy
from torchkrig.data.distributions import DEPENDENT_INPUTS
from torchkrig.data.observations import MAX_ROWS, inside_a_search
from torchkrig.data.tables import Array, Table, like_input
from torchkrig.models.adaptive import AdaptiveKriging
from torchkrig.models.after_search import fit_after_search
from torchkrig.models.described import DescribedKriging
from torchkrig.models.fidelity import MultiFidelityKriging
from torchkrig.models.gradient import GradientKriging
from torchkrig.optimize.outputs import Outputs
from torchkrig.search.goals import Goal, goal_for
from torchkrig.search.history import HUGE, History, signs
from torchkrig.search.isolation import isolated
from torchkrig.search.options import view_for
from torchkrig.search.penalties import without_penalties
from torchkrig.search.relevance import relevant_rows
from torchkrig.search.search import Search
from torchkrig.search.surrogates import ModelFactory, Part, factory
from torchkrig.search.surrogates.parts import Rows, as_one, groups
from torchkrig.search.warps import Warps
from torchkrig.space.coding import View
from torchkrig.space.inputs import Choice
from torchkrig.space.space import Space

FORMAT = 1
# ``predict`` takes this many points at a time, since a posterior may hold their joint covariance.
_BLOCK_SIZE = 512

_MOST_GRADIENTS = 300


def final_model(
    space: Space,
    history: History,
    outputs: Outputs,
    build: ModelFactory,
    seed: int,
    device: torch.device,
) -> Model:
    """Fit the search's kind of model, with no warp, to every value that is not a penalty.

    Args:
        space: The inputs.
        history: The evaluations of one run: the user's values, with the objectives minimised.
        outputs: What those values are.
        build: The user's ``model``.
        seed: The seed of the fit.
        device: Where the model is computed.

    Returns:
        A model of all the outputs in the user's units and signs. It has ``predict`` and
        ``output_names``.
    """
    directions = outputs.directions
    m = len(directions)
    goal = goal_for(m, history.Y.shape[-1] - m)
    space = space.including_observed(history.X[0])
    data = ordinary_values(history, outputs, goal)
    data = _within_row_limit(data, space, outputs, build)
    if np.isnan(data.Y).all(axis=1).any():
        raise ValueError("No evaluation has succeeded, so there is nothing to fit a model to.")

    view = view_for(build, space)
    working, ends = _standardise(data, goal, directions)
    working = working._replace(X=view(torch.from_numpy(space.encode(data.X))).numpy())
    is_foreign = not factory.scales_itself(factory.kind_of(build))
    with isolated(1, data.n, seed, is_foreign):
        parts = []
        takes_user_data = False
        for group in groups(data.Y[0], data.variances[0]):
            columns = list(group.outputs)
            model = factory.build(build, working.observations(columns, device), view.cat_dims, seed)
            takes_user_data = _takes_any_units(model) and _keeps_features(model, space)
            if takes_user_data:
                parts += _rebuild_on_user_data(model, space, data, columns, outputs, device)
            else:
                parts.append(Part(columns, model))
        is_best = _is_best(data, outputs)
        trained = []
        for columns, model in parts:
            is_known = ~np.isnan(data.Y[0, :, columns[0]])
            trained.append(Part(columns, _train(model, is_best[is_known])))
        joined: Any = as_one(trained)

    if not takes_user_data:
        joined = InUserUnits(joined, space, ends, indices=bool(view.cat_dims))
    elif len(parts) > 1 or space.conditions:
        # A list of models has no ``predict``, and a model knows nothing of inactive inputs.
        joined = InUserUnits(joined, space, ends=None)
    joined.output_names = list(outputs.names)
    return joined


def ordinary_values(history: History, outputs: Outputs, goal: Goal) -> History:
    """Return the history with NaN for each penalty, which lies far on the bad side of any limit."""
    badness = history.Y.copy()
    for limit in outputs.limits:
        if not goal.is_objective[limit.columns.start]:
            badness[0][:, limit.columns] = limit.excess(history.Y[0])
    ordinary = without_penalties(replace(history, Y=badness), goal.is_objective, Search.settings)
    is_kept = ~np.isnan(ordinary.Y)
    return replace(history, Y=np.where(is_kept, history.Y.clip(-HUGE, HUGE), np.nan))


def _within_row_limit(
    data: History, space: Space, outputs: Outputs, build: ModelFactory
) -> History:
    """Keep the rows that matter, with a warning, if there are more than the model takes."""
    most = factory.given_options(build).get("max_rows", MAX_ROWS)
    if most is None or data.n <= most:
        return data
    warnings.warn(
        f"result.model is fitted to {most:,} of the {data.n:,} evaluations: the best, those near "
        "it, the latest and a sample. To use all, fit a model to result.X and result.Y yourself, "
        "with max_rows=None.",
        stacklevel=6,
    )
    return data.of_rows(relevant_rows(_as_searched(data, outputs), space, outputs.goal, most))


def _as_searched(data: History, outputs: Outputs) -> History:
    """Return the history with the outputs that the search's goal ranks."""
    return replace(data, Y=outputs.to_search(data.Y[0] * outputs.signs)[None], Yvar=None)


def _standardise(data: History, goal: Goal, directions: list[str]) -> tuple[Rows, np.ndarray]:
    """Map the outputs linearly to working units.

    Returns:
        The data with those values and variances, and the user's values of a working 0 and 1,
        ``outputs x 2``.
    """
    outputs = data.Y.shape[-1]
    linear = np.full((1, outputs), np.inf)  # A warp with an infinite offset is a straight line.
    warps = Warps.of(data.Y, goal.is_objective, linear)
    ends = warps.inverse(np.array([[0.0], [1.0]]))[0] * signs(directions, outputs)
    Yvar = None if data.Yvar is None else data.Yvar * warps.slope(data.Y) ** 2
    return Rows(data.X, warps(data.Y), Yvar), ends.T


def _takes_any_units(model: Model) -> bool:
    """Whether the model scales its data itself, and has no transform meant for working data."""
    transformed = hasattr(model, "input_transform") or hasattr(model, "outcome_transform")
    return factory.scales_itself(model) and not transformed


def _features(space: Space) -> dict[Any, np.ndarray]:
    """Return the features of each ``Choice`` that has any, by its label."""
    return {
        space.label(i): spec.features
        for i, spec in enumerate(space.inputs)
        if isinstance(spec, Choice) and spec.features is not None
    }


def _keeps_features(model: Model, space: Space) -> bool:
    """Whether such a model of the user's own columns would know of the choices' features."""
    return type(model) is AdaptiveKriging or not _features(space)


def _is_best(data: History, outputs: Outputs) -> np.ndarray:
    """Mark the best feasible row, or those of the Pareto set, ``n``."""
    return outputs.goal.rank(_as_searched(data, outputs)).winners[0]


def _train(model: Model, is_best: np.ndarray) -> Model:
    """Fit a model, whose best rows are marked. The default one allows for a search's clump."""
    if type(model) in (AdaptiveKriging, DescribedKriging):
        # A user's function may have built the model on other rows than it was given.
        has_best_row = is_best.sum() == 1 and len(is_best) == model.train_X.shape[-2]
        return fit_after_search(model, int(is_best.argmax()) if has_best_row else None)
    # People decide from this fit, so it gets the checks that a search's own fits go without.
    token = inside_a_search.set(False)
    try:
        return factory.train(model)
    finally:
        inside_a_search.reset(token)


def _rebuild_on_user_data(
    model: Model,
    space: Space,
    data: History,
    columns: list[int],
    outputs: Outputs,
    device: torch.device,
) -> list[Part]:
    """Return unfitted models like this one, of these columns in the user's units and signs."""
    rows, Y, Yvar = Rows(data.X, data.Y * outputs.signs, data.Yvar).observations(columns, device)
    X, cat_dims = user_inputs(space, rows.cpu().numpy(), device)

    changes: dict[str, Any] = {"cat_dims": cat_dims}
    if log_columns(space):
        changes["input_transform"] = Log10(log_columns(space))
    features = _features(space)
    if features:
        changes["seed"] = model.seed
        model = DescribedKriging(X, Y, Yvar, features=features, **model.options | changes)
    elif _takes_gradients(model, data):
        gradients = _user_gradients(space, data, columns, outputs)
        return [Part(columns, GradientKriging(X, Y, Yvar, gradients, seed=model.seed, **changes))]
    else:
        model = model.similar(X, Y, Yvar, **changes)
    roles = _roles(outputs)
    parts = []
    for places, part in factory.split_by_role(model, X, Y, Yvar, [roles[j] for j in columns]):
        if outputs.given_names:
            named = {outputs.names[columns[i]]: Y[:, i] for i in places}
            part = part.similar(X, named, None if Yvar is None else Yvar[:, places])
        parts.append(Part([columns[i] for i in places], part))
    return parts


def log_columns(space: Space) -> list[int]:
    """Return the positions of the inputs that vary on a log scale."""
    return [i for i, kind in enumerate(space.inputs) if kind.log and kind.low < kind.high]


def _takes_gradients(model: Model, data: History) -> bool:
    """Whether the history has gradients of its outputs, and not of a vector, for such a model."""
    has_gradients = data.gradients is not None and data.vectors is None
    return has_gradients and type(model) in (AdaptiveKriging, GradientKriging)


def _user_gradients(
    space: Space, data: History, columns: list[int], outputs: Outputs
) -> np.ndarray:
    """Return the slopes of some outputs where they have values, ``n x outputs x d``.

    Only the latest rows keep theirs, so that a long run stays within the model's limit.
    """
    assert data.gradients is not None
    rows = ~np.isnan(data.Y[0, :, columns[0]])
    gradients = (data.gradients[0] * outputs.signs[:, None])[rows][:, columns]
    is_real = np.zeros((rows.sum(), 1, space.d), bool)
    is_real[:, 0, space.columns] = space.continuous & space.active_columns(data.X[0, rows])
    is_real[:-_MOST_GRADIENTS] = False
    return np.where(is_real, gradients, np.nan)


def _roles(outputs: Outputs) -> list[str]:
    """Say which values of each column matter. Only a limit at 0 is a model's ``"constraint"``."""
    roles = list(outputs.directions)
    for low, high in outputs.feasible_ranges()[len(roles) :]:
        if 0 in (low, high):
            roles.append("constraint")
        else:
            roles.append("maximize" if np.isinf(high) else "minimize")
    return roles


def user_inputs(
    space: Space, X: np.ndarray, device: torch.device
) -> tuple[Table, dict[Any, Any] | None]:
    """Return rows, ``n x d``, as a model's ``train_X`` and ``cat_dims``.

    Named inputs become a dict of columns, in which a ``Choice`` has its options and not indices.
    """
    notation = space.notation
    numbers = torch.tensor(X, device=device)
    if notation.labels is None:
        return numbers, None
    columns: dict[Any, Any] = dict(zip(notation.labels, numbers.unbind(dim=1), strict=True))
    for i, options in notation.options.items():
        columns[notation.labels[i]] = [options[int(index)] for index in X[:, i]]
    cat_dims = {notation.labels[i]: options for i, options in notation.options.items()}
    return columns, cat_dims or None


class InUserUnits(Model):
    """Makes any BoTorch model work in the user's units, and gives it ``predict``.

    Args:
        model: A fitted model of ``m`` outputs.
        space: The inputs.
        ends: If the model was fitted to working data, the user's values of a working 0 and 1,
            ``m x 2``. None if it was fitted to the user's data.
        indices: Whether the working data has a ``Choice`` as an index, not as one-hot columns.
    """

    def __init__(self, model: Model, space: Space, ends: np.ndarray | None, indices: bool = False):
        super().__init__()
        self.inner = model
        self.output_names: list[str] | None = None
        self._space = space
        self._ends = ends
        self._indices = indices
        self._view = View(space, indices)

    @property
    def num_outputs(self) -> int:
        return self.inner.num_outputs

    @property
    def batch_shape(self) -> torch.Size:
        return self.inner.batch_shape

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """Return BoTorch's posterior at ``X``, ``batch x q x d``, in the user's units."""
        points = self._inner_points(X)
        posterior = self.inner.posterior(
            points, output_indices=output_indices, observation_noise=observation_noise
        )
        if self._ends is not None:
            ends = self._ends[output_indices] if output_indices else self._ends
            posterior = _unstandardise(posterior, points.new_tensor(ends))
        if posterior_transform is not None:
            posterior = posterior_transform(posterior=posterior, X=X)
        return posterior

    def _read_points(self, X: Table) -> Tensor:
        """Return any table of points as a tensor on the model's device, ``... x N x d``."""
        device = next(self.inner.parameters()).device
        return torch.atleast_2d(self._space.notation.tensor(X, "X")).to(device)

    def _inner_points(self, X: Tensor) -> Tensor:
        """Return the user's points as the inner model takes them."""
        points = self._space.notation.with_placeholders(X.double(), "X")
        return points if self._ends is None else self._view(self._space.encode_tensor(points))

    def predict(self, X: Table, observation_noise: bool = False) -> tuple[Array, Array]:
        """Predict at each point, as the library's models do.

        Args:
            X: ``N`` points, in any form that ``tell`` takes.
            observation_noise: Whether to include the noise of an observation.

        Returns:
            The mean and the standard deviation, each ``N x m``.
        """
        points = self._read_points(X)
        means = []
        variances = []
        with torch.no_grad():
            for block in points.split(_BLOCK_SIZE, dim=-2):
                posterior = self.posterior(block, observation_noise=observation_noise)
                # A fully Bayesian model's ``mean`` has an entry for each of its draws.
                means.append(getattr(posterior, "mixture_mean", posterior.mean))
                variances.append(getattr(posterior, "mixture_variance", posterior.variance))
        mean = torch.cat(means, dim=-2)
        std = torch.cat(variances, dim=-2).sqrt()
        return like_input(mean, X), like_input(std, X)

    def sobol(self, *arguments: Any, **options: Any) -> Any:
        """Refuse: only the library's models of independent inputs have Sobol's indices."""
        if self._space.conditions:
            raise ValueError(DEPENDENT_INPUTS)
        raise ValueError("This model has no sobol. Call that of AdaptiveKriging(result.X, y).")

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "model": self.inner,
            "space": self._space.stored(whole=False),
            "ends": self._ends,
            "indices": self._indices,
            "output_names": self.output_names,
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if "format" not in stored:
            stored = legacy.in_user_units(stored)
        InUserUnits.__init__(
            self,
            model=stored["model"],
            space=Space.restore(stored["space"]),
            ends=stored["ends"],
            indices=stored.get("indices", False),
        )
        self.output_names = stored.get("output_names")


class AtTruth(InUserUnits):
    """Predicts the truth from the user's inputs alone.

    Its ``inner`` model has one more input, which is 0 at the truth, -1 a level below, and so on.
    """

    def _inner_points(self, X: Tensor) -> Tensor:
        return torch.nn.functional.pad(super()._inner_points(X), (0, 1))

    def predict(self, X: Table, observation_noise: bool = False) -> tuple[Array, Array]:
        """Ask the inner models themselves, since GPyTorch puts a floor on variances in any unit."""
        points = self._inner_points(self._read_points(X))
        parts = getattr(self.inner, "models", [self.inner])
        with torch.no_grad():
            moments = [part.predict(points, observation_noise) for part in parts]
        mean, std = (torch.cat(each, dim=-1) for each in zip(*moments, strict=True))
        return like_input(mean, X), like_input(std, X)

    def sobol(self, *arguments: Any, **options: Any) -> Any:
        """Split the truth's variance, as ``MultiFidelityKriging.sobol`` does."""
        if self._space.conditions or not isinstance(self.inner, MultiFidelityKriging):
            return super().sobol()
        return self.inner.sobol(*arguments, **options)


def _unstandardise(posterior: Posterior, ends: Tensor) -> Posterior:
    """Map a posterior linearly, so that each output's 0 and 1 go to its ``ends``, ``m x 2``."""
    zero, one = ends.unbind(dim=-1)
    # Standardize can rescale every kind of posterior, but takes no mean and scale as arguments.
    scaling = Standardize(m=len(ends)).to(ends).eval()
    scaling.means = zero[None]
    scaling.stdvs = (one - zero)[None]
    scaling._stdvs_sq = scaling.stdvs.square()
    scaling._is_trained = torch.tensor(True)
    return scaling.untransform_posterior(posterior)
