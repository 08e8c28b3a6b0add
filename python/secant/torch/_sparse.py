"""A sparse tensor's stored values, with two faults of PyTorch's own derivatives kept out of the way.

That of `sparse_csr_tensor` makes a dense matrix. That of `sparse_coo_tensor` cuts the graph, so that second derivatives
lose terms in silence. Both are so in PyTorch 2.13.
"""

import contextlib
import warnings
from functools import partial
from typing import Any

import torch


def stored(A: torch.Tensor) -> tuple[torch.Tensor, tuple[torch.Tensor, ...]]:
    """The values of a COO or CSR tensor, and their indices as a `Pattern` takes them."""
    node = A.grad_fn
    if A.layout == torch.sparse_csr:
        indices = A.crow_indices(), A.col_indices()
        if _is(node, "SparseCompressedTensor"):
            # The values that it was made from, unless a backward pass has freed them.
            with contextlib.suppress(RuntimeError, AttributeError):
                return node._saved_values, indices
        return _with_warning(A.values()), indices
    while _is(node, "Coalesce"):
        node = node.next_functions[0][0]
    if is_made := _is(node, "SparseCooTensorWithDimsAndTensors"):
        _keep_graph(node)
    A = A.coalesce()
    keeps_graph = is_made or node is None or _is(node, "AccumulateGrad")
    return A.values() if keeps_graph else _with_warning(A.values()), (A.indices().T,)


def _is(node: Any, kind: str) -> bool:
    return type(node).__name__.startswith(kind)


def _keep_graph(node: Any) -> None:
    if "secant" not in node.metadata:
        with contextlib.suppress(RuntimeError, AttributeError):
            node.register_hook(partial(_gradient_at, node._saved_result._indices()))
            node.metadata["secant"] = True


def _gradient_at(places: torch.Tensor, _: Any, gradients: tuple[torch.Tensor | None]) -> tuple[torch.Tensor] | None:
    """The constructor's own gradient, by operations that have derivatives."""
    (gradient,) = gradients
    if not torch.is_grad_enabled() or gradient is None:
        return None
    if not gradient.is_sparse:
        return (gradient[places[0], places[1]],)
    gradient = gradient.coalesce()
    keys, wanted = (at[0] * gradient.shape[1] + at[1] for at in (gradient.indices(), places))
    at = torch.searchsorted(keys, wanted).clamp(max=len(keys) - 1)
    return (gradient.values()[at] * (keys[at] == wanted),) if len(keys) else None


def _with_warning(values: torch.Tensor) -> torch.Tensor:
    def warn(_: torch.Tensor) -> None:
        if torch.is_grad_enabled():
            advice = "For second derivatives, make A from its values with sparse_coo_tensor or sparse_csr_tensor"
            warnings.warn(f"PyTorch's sparse operations may cut the graph. {advice}", RuntimeWarning, stacklevel=1)

    if values.requires_grad:
        values.register_hook(warn)
    return values
