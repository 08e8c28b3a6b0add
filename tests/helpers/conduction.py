"""Problems of conduction in which a small residual hides a large error."""

import numpy as np
import scipy.sparse as sp
from ordinary_systems import edges, laplacian, refined


def conduction(k):
    """Finite volumes between a plate at 1 before the first axis, and one at 0 after it."""
    (i, j), c, left, right = edges(k.shape), k.ravel(), np.zeros(k.shape), np.zeros(k.shape)
    left[0], right[-1] = 2 * k[0], 2 * k[-1]
    links = laplacian(k.size, i, j, 2 * c[i] * c[j] / (c[i] + c[j]))
    return sp.csr_array(links + sp.diags_array((left + right).ravel())), left.ravel()


def sandwich(shape, contrast):
    """Five layers, of metal and insulator in turn. The potential is that of resistors in series."""
    k = np.where(np.arange(shape[0]) * 5 // shape[0] % 2, 1 / contrast, 1.0)
    A, b = conduction(k.reshape(-1, *[1] * (len(shape) - 1)) * np.ones(shape))
    return A, b, np.repeat(1 - (np.cumsum(1 / k) - 0.5 / k) / (1 / k).sum(), len(b) // shape[0])


def penalised(penalty):
    A, face = conduction(np.ones((30, 30)))
    A, b = sp.csr_array(A + sp.diags_array(penalty * face)), penalty * face + 1 / 900
    return A, b, refined(A, b)[0]
