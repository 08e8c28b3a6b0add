"""Prints a digest of what `cg` returns on each layout. Every platform must print the same lines."""

import hashlib
import itertools
from typing import Any

import numpy as np
import scipy.sparse as sp
import secant


def scattered(count: int, seed: int) -> np.ndarray:
    """Numbers from 1 to 2. They come from integers and one division, so they are the same everywhere."""
    return 1 + (np.arange(seed, seed + count, dtype=np.int64) ** 2 * 7919 % 10007) / 10007


def matrices() -> dict[str, Any]:
    side = 150
    size = side * side
    weights = sp.diags_array([scattered(size - 1, 1), scattered(size - side, 2)], offsets=[1, side])
    stencil = sp.csr_array(sp.diags_array(7 + scattered(size, 3)) - weights - weights.T)
    order = np.argsort(np.arange(size) + 500 * scattered(size, 5), kind="stable")
    shuffled = stencil[order][:, order]
    return {
        "stencil": stencil,
        "float32": stencil.astype(np.float32),
        "shuffled": shuffled,
        "blocks": sp.kron(shuffled[:4000, :4000], np.eye(3) + 1, format="csr"),
        "dense": stencil[:700, :700].toarray(),
    }


def main() -> None:
    for (name, A), M in itertools.product(matrices().items(), (None, "jacobi")):
        result = secant.solve(A, scattered(A.shape[0], 4).astype(A.dtype), rule="cg", M=M)
        digest = hashlib.sha256(result.x.tobytes() + result.history.tobytes()).hexdigest()[:16]
        print(name, M, result.layout, result.status, result.iterations, digest)


if __name__ == "__main__":
    main()
