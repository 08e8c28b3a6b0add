"""A membrane on a stiffening bed, whose minimum is known from Newton's method with a direct solver."""

from functools import cached_property

import numpy as np
import scipy.optimize
import scipy.sparse as sp
import scipy.sparse.linalg
import secant


class Membrane:
    def __init__(self, side):
        line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side)) * side**2
        self.size, self.laplacian = side**2, sp.csr_array(sp.kronsum(line, line))
        self.load = 30 * (1 + np.random.default_rng(side).random(self.size))

    def __call__(self, u):
        force = self.laplacian @ u
        return u @ force / 2 + np.sum(u**4) / 4 - self.load @ u, force + u**3 - self.load

    def hessian(self, u):
        return self.laplacian + sp.diags_array(3 * u**2)

    @cached_property
    def solution(self):
        u = np.zeros(self.size)
        for _ in range(12):
            u -= scipy.sparse.linalg.spsolve(self.hessian(u).tocsc(), self(u)[1])
        return u

    def below(self, top):
        """The minimum under a ceiling."""
        bounds, options = scipy.optimize.Bounds(ub=top), {"ftol": 0, "gtol": 0}
        return scipy.optimize.minimize(self, np.zeros(self.size), jac=True, bounds=bounds, options=options).x

    def error(self, u):
        return abs(u - self.solution).max() / abs(self.solution).max()


class Scaled(secant.Rule):
    """A plugin: steepest descent in the metric of `B₀`."""

    def direction(self, state):
        return -state.precondition(state.gradient)
