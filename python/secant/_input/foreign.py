"""Other libraries' arrays as NumPy's and SciPy's. They are told by their module, so none is imported."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from secant._types import Array


def _is_narrow(values: Array) -> bool:
    """Half precision, or bfloat16 and its kin, which have no NumPy kind. SciPy's sparse arrays take neither."""
    return values.dtype.kind == "V" or (values.dtype.kind == "f" and values.dtype.itemsize < 4)


def _from_entries(values: Any, places: Any, shape: tuple[int, ...]) -> Any:
    """`places` has a row for each dimension. Entries beyond the shape are JAX's padding."""
    values, places = np.asarray(values), np.asarray(places)
    inside = (places < np.array(shape)[:, None]).all(axis=0)
    values = values[inside].astype(np.float32 if _is_narrow(values) else values.dtype)
    return sp.coo_array((values, tuple(places[:, inside])), shape=shape)


def _pydata(array: Any, name: str) -> Any:
    if array.ndim != 2 or array.fill_value != 0:
        return array.todense()
    entries = array.asformat("coo")
    return _from_entries(entries.data, entries.coords, entries.shape)


def _torch(tensor: Any, name: str) -> Any:
    if tensor.device.type != "cpu":
        raise TypeError(f"{name} is on the device {tensor.device}, and Secant runs on the CPU. Pass {name}.cpu()")
    tensor = tensor.detach()
    if str(tensor.layout) == "torch.strided":
        is_narrow = tensor.is_floating_point() and tensor.element_size() < 4
        return (tensor.float() if is_narrow else tensor).resolve_conj().resolve_neg().numpy()
    if tensor.ndim != 2 or tensor.dense_dim():
        return _torch(tensor.to_dense(), name)
    entries = tensor.to_sparse_coo().coalesce()
    return _from_entries(_torch(entries.values(), name), entries.indices().numpy(), tuple(tensor.shape))


def _jax(array: Any, name: str) -> Any:
    if hasattr(array, "__array__"):
        dense = np.asarray(array)
        # bfloat16 and its kin have no NumPy kind.
        return dense.astype(np.float32) if dense.dtype.kind == "V" else dense
    if array.ndim != 2 or getattr(array, "n_batch", 0) or getattr(array, "n_dense", 0):
        return _jax(array.todense(), name)
    if hasattr(array, "indptr"):
        starts = np.asarray(array.indptr)
        places = [np.repeat(np.arange(len(starts) - 1), np.diff(starts)), np.asarray(array.indices)[: starts[-1]]]
        order = -1 if type(array).__name__ == "CSC" else 1
        return _from_entries(np.asarray(array.data)[: starts[-1]], places[::order], array.shape)
    return _from_entries(
        array.data, [array.row, array.col] if hasattr(array, "row") else np.asarray(array.indices).T, array.shape
    )


def _xarray(array: Any, name: str) -> Any:
    return native(array.data, name)


def _dlpack(array: Any, name: str) -> Any:
    """The array API standard's way of exchange. An array that it cannot take may still offer NumPy's own."""
    try:
        return np.from_dlpack(array)
    except (BufferError, RuntimeError, TypeError, ValueError) as error:
        if hasattr(array, "__array__"):
            return array
        raise TypeError(f"{name} cannot be read by DLPack ({error}). Secant takes arrays on the CPU") from error


_LIBRARIES: dict[str, Callable[[Any, str], Any]] = {
    "sparse": _pydata,
    "torch": _torch,
    "jax": _jax,
    "jaxlib": _jax,
    "xarray": _xarray,
}


def native(value: Any, name: str) -> Any:
    """`value` itself, unless it is an array of one of these libraries."""
    for kind in type(value).__mro__:
        convert = _LIBRARIES.get(kind.__module__.partition(".")[0])
        if convert is not None and hasattr(value, "shape") and hasattr(value, "dtype"):
            return convert(value, name)
    if hasattr(value, "__dlpack__") and not isinstance(value, np.ndarray):
        return _dlpack(value, name)
    return value


def scalar(value: Any, name: str) -> Any:
    """The Python number in an array of one entry, of any library. Anything else is returned as it is."""
    if not (hasattr(value, "__array__") or hasattr(value, "__dlpack__")) or isinstance(value, np.generic):
        return value
    array = np.asarray(native(value, name))
    return array.item() if array.size == 1 else value
