"""`coordinates` and `near_nullspace`, which give multigrid its near-null space."""

from typing import Any

import numpy as np

from secant._input.arrays import check_finite, numeric_array, to_floats
from secant._input.matrices import Form
from secant._native import NearNullSpace

_MOST_MODES = 24


def rigid_body_modes(coordinates: Any, form: Form) -> NearNullSpace | None:
    if coordinates is None:
        return None
    points = numeric_array(coordinates, "coordinates")
    if points.dtype.kind == "c":
        raise TypeError("coordinates must be real")
    if points.ndim != 2 or points.shape[1] not in (2, 3) or points.size != form.size:
        shapes = [f"({form.size // dimension}, {dimension})" for dimension in (2, 3) if form.size % dimension == 0]
        is_transposed = points.size == form.size and points.shape[:1] in ((2,), (3,))
        advice = (
            "Pass the transpose"
            if is_transposed
            else "A problem with one unknown a node needs none"
            if form.size in points.shape
            else "Leave out the nodes whose unknowns were removed, or pass Multigrid(near_nullspace=...)"
        )
        raise ValueError(
            f"coordinates has shape {points.shape}, but a solid with {form.size} unknowns needs "
            f"{' or '.join(shapes) or '(nodes, 2 or 3)'}: a row for each node, and an unknown for each entry. {advice}"
        )
    check_finite(points, "coordinates")
    return NearNullSpace.rigid(to_floats(points, "coordinates").reshape(-1), points.shape[1], form.is_complex)


def given_modes(near_nullspace: Any, form: Form) -> NearNullSpace:
    modes = numeric_array(near_nullspace, "near_nullspace")
    most = _MOST_MODES // (1 + form.is_complex)
    if modes.ndim not in (1, 2) or len(modes) != form.size or not 1 <= np.prod(modes.shape[1:]) <= most:
        raise ValueError(
            f"near_nullspace has shape {modes.shape}, but needs ({form.size},) or ({form.size}, k) with k ≤ {most}"
        )
    check_finite(modes, "near_nullspace")
    count = modes.shape[1] if modes.ndim == 2 else 1
    if not form.is_complex:
        if modes.dtype.kind == "c":
            raise TypeError("near_nullspace is complex, but the problem is real")
        return NearNullSpace.given(to_floats(modes, "near_nullspace").reshape(-1), count)
    # On (re, im) pairs, v and i v are two modes.
    both = np.stack([modes, 1j * modes], axis=-1).reshape(form.size, 2 * count).astype(complex)
    return NearNullSpace.given(np.stack([both.real, both.imag], axis=1).reshape(-1), 2 * count)
