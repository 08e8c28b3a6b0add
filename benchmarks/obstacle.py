"""obstacle.py [SIDE]: a membrane over an obstacle, by `solve_qp` and by L-BFGS-B, to the same projected gradient."""

import sys
import time

import numpy as np
import scipy.optimize
import scipy.sparse as sp
import secant
from timing import header, row

RTOL = 1e-6


def membrane(side):
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    x, y = (1 + np.indices((side, side)).reshape(2, -1)) / (side + 1)
    lower = 0.6 * np.sin(9 * x) * np.sin(7 * y) * np.sin(np.pi * x) * np.sin(np.pi * y) - 0.2
    return sp.csr_array(sp.kronsum(line, line)), np.full(side**2, 8 / (side + 1) ** 2), lower


def main(side=500):
    H, c, lower = membrane(int(side))
    bounds, latest = scipy.optimize.Bounds(lower, np.inf), {}

    def projected(x, g):
        return np.linalg.norm(np.where((x <= lower) & (g > 0), 0, g))

    def function(x):
        g = latest["g"] = H @ x + c
        return x @ (g + c) / 2, g

    def stop(intermediate_result):
        if projected(intermediate_result.x, latest["g"]) <= goal:
            raise StopIteration

    def ours():
        return secant.solve_qp(H, c, bounds=bounds, rtol=0, atol=goal).x

    def theirs():
        options = {"ftol": 0, "gtol": 0, "maxiter": 10**5, "maxfun": 10**5}
        return scipy.optimize.minimize(function, 0 * c, jac=True, bounds=bounds, callback=stop, options=options).x

    goal = RTOL * np.linalg.norm(H @ lower.clip(0) + c)
    header("solver", "seconds", "projected gradient / goal", "share on the obstacle")
    for name, solve in [("solve_qp", ours), ("L-BFGS-B", theirs), ("solve_qp", ours)]:
        start = time.perf_counter()
        x = solve()
        row(name, time.perf_counter() - start, projected(x, H @ x + c) / goal, float(np.mean(x <= lower)))


if __name__ == "__main__":
    main(*sys.argv[1:])
