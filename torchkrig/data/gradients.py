"""Observed gradients: reading them, and taking them through the user's transforms."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkrig.data.tables import Names, as_float64, column_names, shared_names

MAX_SLOPES = 3_000
_FEWEST_DIRECTIONS = 4
_LISTED = 8


def _by_input(G: Any, names: Names | None) -> Tensor:
    """A table of gradients. One that is labelled as the inputs are may leave some out."""
    labels = column_names(G)
    if not (names and labels and set(labels) < set(names)):
        return as_float64(G, "gradients", shared_names(G, names))
    given = as_float64(G, "gradients")
    whole = given.new_full((*given.shape[:-1], len(names)), torch.nan)
    whole[..., [names.index(label) for label in labels]] = given
    return whole


def read_gradients(G: Any, X: Tensor, m: int, names: Names | None, outputs: Names | None) -> Tensor:
    """A checked copy, ``batch x n x m x d``, for the inputs ``X``. NaN is not observed."""
    if isinstance(G, Mapping) and outputs and set(G) == set(outputs) != set(names or ()):
        each = [read_gradients(G[name], X, 1, names, None) for name in outputs]
        return torch.cat(each, -2)
    given, (*batch, n, d) = _by_input(G, names).detach().to(X.device), X.shape
    shapes = [(n, m, d), *[(n, d)] * (m == 1), *[(n,)] * (m == d == 1)]
    if given.shape not in [(*batch, *shape) for shape in shapes]:
        expected = (*batch, n, d) if m == 1 else (*batch, n, m, d)
        raise ValueError(
            f"gradients has shape {tuple(given.shape)}. Give {expected}: for each row"
            f"{' and output' * (m > 1)}, the slope along each input, or NaN where it is not known."
        )
    gradients = given.reshape(*batch, n, m, d).clone()
    if gradients.isinf().any():
        *_, row, _, column = gradients.isinf().nonzero()[0].tolist()
        raise ValueError(
            f"gradients is infinite in row {row}, along input {column}. Put NaN there, which "
            "means not observed."
        )
    return gradients


def require_slopes_within(gradients: Tensor, most: int) -> None:
    """Refuse so many gradients that too little of each would be kept."""
    counts = (~gradients.isnan()).sum(-1)
    rows, widest = (counts > 0).sum(-2), counts.amax(-2).clamp_max(_FEWEST_DIRECTIONS)
    if (needed := int((rows * widest).minimum(counts.sum(-2)).max())) > most:
        raise ValueError(
            f"{int(rows.max()):,} rows with gradients need at least {needed:,} slopes, which is "
            f"more than the limit of {most:,} (max_slopes={most}). Pass max_slopes={needed}, at a "
            "cost that grows with its cube, or put NaN in the gradients of some rows."
        )


def carried_over(
    G: Tensor, old: tuple[Tensor, Tensor], new: tuple[Tensor, Tensor]
) -> Tensor | None:
    """The gradients of the ``old`` inputs and outputs, at any ``new`` rows that repeat those."""
    if any(a[..., 0, :].shape != b[..., 0, :].shape for a, b in zip(old, new, strict=True)):
        return None
    before, after = (torch.cat(pair, -1).to(new[0].device) for pair in (old, new))
    size = before.abs().amax(-2, keepdim=True).clamp_min(1e-300)
    gaps = torch.cdist(after / size, before[..., : G.shape[-3], :] / size, p=torch.inf)
    gap, source = gaps.min(-1)
    if not (same := gap < 1e-13).any():
        return None
    taken = G.to(after.device).take_along_dim(source[..., None, None], -3)
    return taken.masked_fill(~same[..., None, None], torch.nan)


def disagreements(ratios: Tensor, names: Names | None, outputs: Names | None) -> Iterator[str]:
    """A warning for each output whose ``ratios`` (``batch x m x d``) are not all 1."""
    table = ratios.detach().cpu().numpy()
    for index in zip(*(table != 1).any(-1).nonzero(), strict=True):
        own, j = table[index], int(index[-1])
        inputs = np.flatnonzero(own != 1)
        listed = ", ".join(repr(names[i] if names else int(i)) for i in inputs[:_LISTED])
        where = f"the input{'s' * (len(inputs) > 1)} {listed}{', ...' * (len(inputs) > _LISTED)}"
        cause = "they do not predict them, as when the output has jumps or ripples"
        if ratio := np.median(own[inputs]):
            cause = f"they are about {ratio:.2g} times the values' slopes"
        yield (
            f"The gradients of output {outputs[j] if outputs else j!r} disagree with its values "
            f"along {'every input' if len(inputs) == len(own) else where}: {cause}. They are "
            "ignored there. Check their sign, their units, and the order of their rows and columns."
        )


def stretch_of(transform: Callable[[Tensor], Tensor], at: Tensor, name: str) -> Tensor:
    """The derivative of a transform that acts on each column alone."""
    with torch.inference_mode(False), torch.enable_grad():
        x = at.detach().clone().requires_grad_()
        image = transform(x)
        if image.shape == x.shape and image.requires_grad:
            weights = torch.arange(1, x.shape[-1] + 1).to(x).sqrt().expand_as(x)
            plain, weighted = (
                torch.autograd.grad(image, x, own, retain_graph=True)[0]
                for own in (torch.ones_like(x), weights)
            )
            if torch.allclose(plain * weights, weighted, atol=0, equal_nan=True):
                return plain
    raise ValueError(
        f"With gradients, {name} must be a smooth function of each column alone. Apply it "
        "yourself, and give the gradients of the result."
    )
