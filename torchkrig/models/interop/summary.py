"""The text that a model prints, which is its ``repr``."""

from torchkrig.models.doubts import doubts_about
from torchkrig.models.fitted import Fitted
from torchkrig.models.interop.contract import BoTorchModel
from torchkrig.models.left_out import clumps_of, leave_clumps_out

_INPUTS_SHOWN = 5
_MAX_ROWS_TO_CHECK = 300  # The check factorises the sub-models a dozen times.
_NEGLIGIBLE_NOISE = 1e-100  # The likelihood cannot hold a noise of exactly 0.


def summarise(model: BoTorchModel) -> str:
    """Describe a model without fitting it.

    Returns:
        A line with the size of the data and the options. A fitted model without a batch adds a
        line for each output, with its noise and the inputs that have the shortest lengthscales.
        If the rows come in clumps, a line says how well whole clumps are predicted. Last come any
        reasons to doubt the fit.
    """
    fitted, _ = model.last_fit
    lines = [_heading(model, fitted)]
    if fitted is not None and not model.batch_shape:
        lines += _output_lines(model, fitted)
        lines += _clump_lines(fitted)
        if model.options["noise"] != "infer" or model.data.real.Yvar is not None:
            lines += [f"  {doubt}" for doubt in doubts_about(fitted)]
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
    if model.options.get("shared"):
        facts.append("shared=True")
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


def _clump_lines(fitted: Fitted) -> list[str]:
    """Give each output's coverage when whole clumps are left out, if there are clumps."""
    n = fitted.data.real.X.shape[-2]
    if n > _MAX_ROWS_TO_CHECK or clumps_of(fitted) is None:
        return []
    left_out = leave_clumps_out(fitted)
    shares = ", ".join(f"{share:.0%}" for share in left_out.coverage().tolist())
    return [
        f"  the rows form {left_out.clumps} clumps; with each left out, 90% intervals hold {shares}"
    ]
