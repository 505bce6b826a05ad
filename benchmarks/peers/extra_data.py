"""Other libraries' models of gradients and of levels. Each gives a function that predicts."""

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import MultiTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood


def _of_smt(model, d):
    def predict(T):
        mean, variance = model.predict_values(T[:, :d]), model.predict_variances(T[:, :d])
        return mean[:, 0], np.sqrt(variance[:, 0].clip(0))

    return predict


def gekpls(sample, seed, components, extra_points, step):
    from smt.design_space import DesignSpace
    from smt.surrogate_models import GEKPLS

    d = sample.X.shape[1]
    model = GEKPLS(
        design_space=DesignSpace(np.tile([0.0, 1.0], (d, 1))),
        n_comp=min(components, d),
        extra_points=min(extra_points, d),
        delta_x=step,
        theta0=[1e-2] * min(components, d),
        print_global=False,
    )
    model.set_training_values(sample.X, sample.y)
    for i in range(d):
        model.set_training_derivatives(sample.X, sample.G[:, [i]], i)
    model.train()
    return _of_smt(model, d)


def mfk(sample, seed, components=None):
    """SMT's MFK or, with ``components``, its MFKPLS."""
    from smt.applications import MFK, MFKPLS

    X, levels, d = sample.X[:, :-1], np.unique(sample.X[:, -1]), sample.X.shape[1] - 1
    if components:
        count = min(components, d)
        model = MFKPLS(n_comp=count, theta0=[1e-2] * count, print_global=False)
    else:
        model = MFK(theta0=[1e-2] * d, print_global=False)
    for i, level in enumerate(levels):
        rows, name = sample.X[:, -1] == level, {} if level == levels[-1] else {"name": i}
        model.set_training_values(X[rows], sample.y[rows], **name)
    model.train()
    return _of_smt(model, d)


def multi_task(sample, seed):
    """BoTorch's defaults, with each level standardised apart, since they differ in their units."""
    torch.manual_seed(seed)
    levels, tasks = np.unique(sample.X[:, -1], return_inverse=True)
    top = len(levels) - 1
    centre, scale = (
        np.array([f(sample.y[tasks == i]) for i in range(top + 1)]) for f in (np.mean, np.std)
    )
    X, y = np.c_[sample.X[:, :-1], tasks], (sample.y - centre[tasks]) / scale[tasks]
    model = MultiTaskGP(torch.tensor(X), torch.tensor(y)[:, None], -1, output_tasks=[top])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))

    @torch.no_grad()
    def predict(T):
        posterior = model.posterior(torch.tensor(T[:, :-1]), observation_noise=True)
        mean, std = posterior.mean[:, 0].numpy(), posterior.variance[:, 0].sqrt().numpy()
        return centre[top] + scale[top] * mean, scale[top] * std

    return predict
