"""BoTorch's and SMT's surrogates, fitted with their own defaults, and one way to predict."""

import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor


def fit_botorch(Model: type, X: Tensor, Y: Tensor, **options):
    """Return one of BoTorch's models, fitted to inputs ``n x d`` and outputs ``n x 1``."""
    model = Model(X, Y, **options)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


class SMT:
    """The model of SMT that is called ``name``, fitted, with a ``predict`` like our models'."""

    def __init__(self, name: str, X: Tensor, Y: Tensor, **options):
        from smt import surrogate_models

        self.model = getattr(surrogate_models, name)(print_global=False, **options)
        self.model.set_training_values(X.cpu().numpy(), Y.cpu().numpy())
        self.model.train()

    def predict(self, X: Tensor, observation_noise: bool = False) -> tuple[Tensor, Tensor]:
        """Return the mean and the deviation at ``N x d`` points, each ``N x 1``."""
        points = X.cpu().numpy()
        mean = self.model.predict_values(points)
        variance = self.model.predict_variances(points)
        if observation_noise:  # SMT's noise is a share of its process variance.
            variance = variance + self.model.optimal_noise * self.model.optimal_par["sigma2"]
        return X.new_tensor(mean), X.new_tensor(variance).clamp_min(0).sqrt()


def predict(model, X: Tensor) -> tuple[Tensor, Tensor]:
    """Return any model's mean and deviation for new observations at ``N x d``, each ``N``."""
    if hasattr(model, "predict"):
        mean, std = model.predict(X, observation_noise=True)
        return mean[:, 0], std[:, 0]
    with torch.no_grad():
        posterior = model.posterior(X, observation_noise=True)
        if hasattr(posterior, "mixture_mean"):
            return posterior.mixture_mean[:, 0], posterior.mixture_variance[:, 0].sqrt()
        return posterior.mean[:, 0], posterior.variance[:, 0].sqrt()
