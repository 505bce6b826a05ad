"""Other libraries' surrogates, fitted with their own defaults."""

import botorch.models
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import map_saas
from gpytorch.mlls import ExactMarginalLogLikelihood


def fit_botorch(name, X, Y):
    """Fit one of BoTorch's models."""
    model = (getattr(botorch.models, name, None) or getattr(map_saas, name))(X, Y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


class SMT:
    """One of SMT's models, fitted."""

    def __init__(self, name, X, Y, **options):
        from smt import surrogate_models

        self.model = getattr(surrogate_models, name)(print_global=False, **options)
        self.model.set_training_values(X.cpu().numpy(), Y.cpu().numpy())
        self.model.train()

    def predict(self, X, observation_noise=False):
        points = X.cpu().numpy()
        mean, variance = self.model.predict_values(points), self.model.predict_variances(points)
        if observation_noise:  # SMT's noise is a share of its process variance.
            variance = variance + self.model.optimal_noise * self.model.optimal_par["sigma2"]
        return X.new_tensor(mean), X.new_tensor(variance).clamp_min(0).sqrt()


def predict(model, X):
    """The mean and deviation of new observations at ``N x d``, each of shape ``N``."""
    if hasattr(model, "predict"):
        mean, std = model.predict(X, observation_noise=True)
        return mean[:, 0], std[:, 0]
    with torch.no_grad():
        posterior = model.posterior(X, observation_noise=True)
        if hasattr(posterior, "mixture_mean"):
            return posterior.mixture_mean[:, 0], posterior.mixture_variance[:, 0].sqrt()
        return posterior.mean[:, 0], posterior.variance[:, 0].sqrt()
