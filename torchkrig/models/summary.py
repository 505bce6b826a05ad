"""What a model prints."""

from torchkrig.models.interop.contract import BoTorchModel

_SHOWN = 5


def summarise(model: BoTorchModel) -> str:
    """The data's size and, once fitted, the noise and the inputs with the shortest lengthscales."""
    (n, d), (fitted, _) = model.data.X.shape[-2:], model.last_fit
    facts = [f"n={n}", f"d={d}", f"outputs={model.num_outputs}"]
    if model.batch_shape:
        facts.append(f"batch={tuple(model.batch_shape)}")
    facts += [f"{k}={v!r}" for k, v in model.options.items() if isinstance(v, str) and k != "noise"]
    facts.append("not fitted" if fitted is None else f"sub-models={fitted.fit.weights.shape[-1]}")
    lines = [f"{type(model).__name__}({', '.join(facts)})"]
    if fitted is not None and not model.batch_shape:
        scaling, scales = fitted.units.scaling, fitted.lengthscales
        names = model.data.names if scaling.centre.shape[-1] == d else None
        rates = (fitted.fit.weights.abs().unsqueeze(-1) / scales.square()).sum(-2)
        shortest = scaling.order[rates.argsort(descending=True)[:, :_SHOWN]].tolist()
        for j, noise in enumerate(model.likelihood.noise.sqrt().flatten().tolist()):
            listed = ", ".join(str(names[i]) if names else f"x{i}" for i in shortest[j])
            noise = noise if noise > 1e-100 else 0
            lines.append(
                f"  output {j}: noise deviation {noise:.2g}; shortest lengthscales: {listed}"
            )
    return "\n".join(lines)
