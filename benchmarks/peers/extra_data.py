"""Other libraries' models of gradients and of levels.

Each function fits one to a ``Sample``, given a seed, and returns a ``Predictor``.
"""

from collections.abc import Callable

import numpy as np
import torch
from botorch.models import MultiTaskGP

from benchmarks.peers.models import fit_botorch, predict
from benchmarks.problems.prediction import Sample

# From N test points, with any column of levels, to the mean and the deviation, each N.
Predictor = Callable[[np.ndarray], tuple]

FIRST_THETA = 1e-2  # where SMT starts each of its kernel's parameters


def _smt_predictor(model, d: int) -> Predictor:
    def predictor(test_X):
        mean = model.predict_values(test_X[:, :d])
        variance = model.predict_variances(test_X[:, :d])
        return mean[:, 0], np.sqrt(variance[:, 0].clip(min=0))

    return predictor


def gekpls(sample: Sample, seed: int, components: int, extra_points: int, step: float) -> Predictor:
    """Fit SMT's GEKPLS, which adds ``extra_points`` at a distance ``step`` from each row."""
    from smt.design_space import DesignSpace
    from smt.surrogate_models import GEKPLS

    d = sample.X.shape[1]
    components = min(components, d)
    model = GEKPLS(
        design_space=DesignSpace(np.tile([0.0, 1.0], (d, 1))),
        n_comp=components,
        extra_points=min(extra_points, d),
        delta_x=step,
        theta0=[FIRST_THETA] * components,
        print_global=False,
    )
    model.set_training_values(sample.X, sample.y)
    for i in range(d):
        model.set_training_derivatives(sample.X, sample.gradients[:, [i]], i)
    model.train()
    return _smt_predictor(model, d)


def mfk(sample: Sample, seed: int, components: int | None = None) -> Predictor:
    """Fit SMT's MFK or, with ``components``, its MFKPLS."""
    from smt.applications import MFK, MFKPLS

    X = sample.X[:, :-1]
    levels = sample.X[:, -1]
    d = X.shape[1]
    if components:
        components = min(components, d)
        model = MFKPLS(n_comp=components, theta0=[FIRST_THETA] * components, print_global=False)
    else:
        model = MFK(theta0=[FIRST_THETA] * d, print_global=False)

    # SMT numbers the cheap levels, and knows the top one by its having no name.
    *cheap, top = np.unique(levels)
    for index, level in enumerate(cheap):
        model.set_training_values(X[levels == level], sample.y[levels == level], name=index)
    model.set_training_values(X[levels == top], sample.y[levels == top])
    model.train()
    return _smt_predictor(model, d)


def multi_task(sample: Sample, seed: int) -> Predictor:
    """Fit ``MultiTaskGP``, with each level standardised apart, since their units differ."""
    torch.manual_seed(seed)
    levels, tasks = np.unique(sample.X[:, -1], return_inverse=True)
    top = len(levels) - 1
    by_task = [sample.y[tasks == task] for task in range(len(levels))]
    centres = np.array([np.mean(values) for values in by_task])
    scales = np.array([np.std(values) for values in by_task])

    X = torch.tensor(np.c_[sample.X[:, :-1], tasks])
    y = torch.tensor((sample.y - centres[tasks]) / scales[tasks])
    model = fit_botorch(MultiTaskGP, X, y[:, None], task_feature=-1, output_tasks=[top])

    def predictor(test_X):
        mean, std = predict(model, torch.tensor(test_X[:, :-1]))
        return centres[top] + scales[top] * mean.numpy(), scales[top] * std.numpy()

    return predictor
