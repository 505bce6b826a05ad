"""The text that a model prints, which is its ``repr``."""

from torchkrig.models.fitted import Fitted
from torchkrig.models.interop.contract import BoTorchModel

_INPUTS_SHOWN = 5
_NEGLIGIBLE_NOISE = 1e-100  # The likelihood cannot hold a noise of exactly 0.


def summarise(model: BoTorchModel) -> str:
    """Describe a model without fitting it.

    Returns:
        A line with the size of the data and the options. A fitted model without a batch adds a
        line for each output, with its noise and the inputs that have the shortest lengthscales.
    """
    fitted, _ = model.last_fit
    lines = [_heading(model, fitted)]
    if fitted is not None and not model.batch_shape:
        lines += _output_lines(model, fitted)
    return "\n".join(lines)


def _heading(model: BoTorchModel, fitted: Fitted | None) -> str:
    """Give the class, the size of the data and the options that are names, in one line."""
    n, d = model.data.X.shape[-2:]
    facts = [f"n={n}", f"d={d}", f"outputs={model.num_outputs}"]
    if model.batch_shape:
        facts.append(f"batch={tuple(model.batch_shape)}")
    for name, value in model.options.items():
        if isinstance(value, str) and name != "noise":
            facts.append(f"{name}={value!r}")
    if fitted is None:
        facts.append("not fitted")
    else:
        facts.append(f"sub-models={fitted.fit.weights.shape[-1]}")
    return f"{type(model).__name__}({', '.join(facts)})"


def _output_lines(model: BoTorchModel, fitted: Fitted) -> list[str]:
    """Give each output's noise, and its inputs with the shortest lengthscales."""
    scaling = fitted.units.scaling
    # The names do not apply after an input_transform that changes the number of columns.
    same_columns = scaling.centre.shape[-1] == model.data.X.shape[-1]
    names = model.data.names if same_columns else None

    weights = fitted.fit.weights.abs().unsqueeze(-1)
    mean_rates = (weights / fitted.lengthscales.square()).sum(dim=-2)
    ranking = mean_rates.argsort(descending=True)[:, :_INPUTS_SHOWN]
    shortest = scaling.order[ranking].tolist()
    deviations = model.likelihood.noise.sqrt().flatten().tolist()

    lines = []
    for output, deviation in enumerate(deviations):
        noise = deviation if deviation > _NEGLIGIBLE_NOISE else 0
        inputs = ", ".join(str(names[i]) if names else f"x{i}" for i in shortest[output])
        lines.append(
            f"  output {output}: noise deviation {noise:.2g}; shortest lengthscales: {inputs}"
        )
    return lines
