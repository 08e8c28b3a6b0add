"""Small problems of predictive control, as they are solved thousands of times a second."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from benchmarks.qp.public import Problem

#: The states, the inputs and the horizon.
SHAPES = [(2, 1, 8), (2, 1, 30), (4, 1, 10), (4, 2, 15), (6, 3, 10), (8, 2, 8)]


def control(states: int, inputs: int, horizon: int, seed: int, *, is_condensed: bool) -> Problem:
    """Bounded inputs steer a lightly damped plant, whose states are bounded too. Condensing eliminates the states."""
    rng = np.random.default_rng([states, inputs, horizon, seed])
    flow = rng.normal(size=(states, states))
    A, B = scipy.linalg.expm(0.2 * (flow - flow.T)), 0.3 * rng.normal(size=(states, inputs))
    dynamics = np.eye(horizon * states) - np.kron(np.eye(horizon, k=-1), A)
    forcing, start = np.kron(np.eye(horizon), B), np.zeros(horizon * states)
    start[:states] = A @ rng.uniform(-2, 2, states)
    # The free motion keeps its length, so that it is feasible.
    most, weights = np.full(len(start), np.linalg.norm(start)), np.tile(rng.uniform(1, 10, states), horizon)
    limit = np.full(horizon * inputs, 0.5)
    if is_condensed:
        response, free = np.linalg.solve(dynamics, forcing), np.linalg.solve(dynamics, start)
        P, q = response.T * weights @ response + 0.1 * np.eye(len(limit)), response.T @ (weights * free)
        return Problem(sp.csr_array(P), q, sp.csr_array(response), -most - free, most - free, -limit, limit)
    P, box = sp.diags_array(np.r_[weights, np.full(len(limit), 0.1)], format="csr"), np.r_[most, limit]
    return Problem(P, np.zeros(len(box)), sp.csr_array(np.c_[dynamics, -forcing]), start, start, -box, box)


def problems(seed: int) -> Iterator[tuple[str, Problem]]:
    """All have under 100 unknowns."""
    for shape in SHAPES:
        for form in ("sparse", "condensed"):
            yield f"{form} {shape}", control(*shape, seed, is_condensed=form == "condensed")
