"""What a model prints."""

from typing import Any

_SHOWN = 5


def summarise(model: Any) -> str:
    """The data's size and, once fitted, the noise and the inputs with the shortest lengthscales."""
    n, d = model.train_inputs[0].shape[-2:]
    facts = [f"n={n}", f"d={d}", f"outputs={model.num_outputs}"]
    if model.batch_shape:
        facts.append(f"batch={tuple(model.batch_shape)}")
    facts += [
        f"{name}={value!r}"
        for name, value in model._options.items()
        if isinstance(value, str) and name != "noise"
    ]
    fitted = model._fitted
    if fitted is None or not fitted.state:
        return f"{type(model).__name__}({', '.join(facts)}, not fitted)"
    state, scaling = fitted.state, fitted.scaling
    lines = [f"{type(model).__name__}({', '.join(facts)}, sub-models={state['weights'].shape[-1]})"]
    if not model.batch_shape:
        columns = scaling.columns.tolist()
        names = model._names if scaling.centre.shape[-1] == d else None
        rates = (state["weights"].abs().unsqueeze(-1) * model._axis_rates(state)).sum(-2)
        noises = model.likelihood.noise.sqrt().flatten().tolist()
        for j, (order, noise) in enumerate(
            zip(rates.argsort(descending=True), noises, strict=True)
        ):
            top = [columns[i] for i in order[:_SHOWN].tolist()]
            listed = ", ".join(str(names[i]) if names else f"x{i}" for i in top)
            noise = noise if noise > 1e-100 else 0
            lines.append(
                f"  output {j}: noise deviation {noise:.2g}; shortest lengthscales: {listed}"
            )
    return "\n".join(lines)
