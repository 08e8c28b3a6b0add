"""Seeded minimisations in other units: `scaled_problems.py FIRST COUNT [RULE [differences|gradients]]` tallies them.

The value and each variable are scaled by 1e-8 to 1e8. An answer is judged in the problem's own units, beside the
minimum that Newton's method reaches from it.
"""

import sys
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import secant
from scipy.special import expit, logsumexp, softmax

#: An answer with a larger relative error is wrong.
WRONG = 1e-3


def quadratic(rng):
    n = rng.integers(1, 40)
    Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
    H, centre = Q * np.geomspace(1, 10 ** rng.uniform(0, 5), n) @ Q.T, rng.normal(size=n)
    return (lambda u: ((u - centre) @ H @ (u - centre) / 2, H @ (u - centre))), rng.normal(size=n) * rng.integers(2)


def separable(rng):
    n = rng.integers(2, 200)
    centre = rng.normal(size=n)
    return (lambda u: (np.sqrt(1 + (u - centre) ** 2).sum(), (u - centre) / np.sqrt(1 + (u - centre) ** 2))), np.zeros(
        n
    )


def rosenbrock(rng):
    n = rng.integers(2, 12)
    return (lambda u: (scipy.optimize.rosen(u), scipy.optimize.rosen_der(u))), rng.normal(size=n) * rng.choice(
        [0, 1, 9]
    )


def decay(rng):
    t = np.linspace(0, 5, 50)
    y = 2 * np.exp(-1.3 * t) + 0.5 + rng.choice([0, 0.02]) * rng.normal(size=50)

    def fun(u):
        curve = np.exp(-u[1] * t)
        miss = u[0] * curve + u[2] - y
        return miss @ miss / 2, np.array([miss @ curve, -u[0] * miss @ (t * curve), miss.sum()])

    return fun, np.array([1.0, 1.0, 0.0])


def normal(rng):
    sample = rng.normal(5, 1, 200)

    def fun(u):
        square = np.mean((sample - u[0]) ** 2)
        value = square / (2 * u[1] ** 2) + np.log(abs(u[1]))
        return value, np.array([(u[0] - sample.mean()) / u[1] ** 2, 1 / u[1] - square / u[1] ** 3])

    return fun, rng.uniform(0.1, 3, 2)


def regression(rng):
    n = rng.integers(2, 30)
    X = rng.normal(size=(20 * n, n)) + rng.choice([0, 3]) * rng.normal(size=(20 * n, 1))
    return X, X @ rng.normal(size=n) / np.sqrt(X.var() * n), np.zeros(n)


def logistic(rng):
    X, t, start = regression(rng)
    y = rng.random(len(t)) < expit(t)
    return (lambda u: (np.logaddexp(0, X @ u).sum() - y @ X @ u + u @ u / 2, X.T @ (expit(X @ u) - y) + u)), start


def poisson(rng):
    X, t, start = regression(rng)
    y = rng.poisson(np.exp(np.minimum(t, 5)))
    return (lambda u: (np.exp(X @ u).sum() - y @ X @ u, X.T @ (np.exp(X @ u) - y))), start


def soft_maximum(rng):
    X, t, start = regression(rng)
    X = np.vstack([X, -X]) / np.sqrt(X.var())
    b = rng.normal(size=2 * len(t))
    return (lambda u: (logsumexp(X @ u + b), X.T @ softmax(X @ u + b))), start + rng.normal(size=len(start))


def chain(rng):
    n = rng.integers(10, 120)
    load = rng.normal(1, 1, n) / n**2

    def fun(u):
        d = np.diff(u, prepend=0, append=0)
        return d @ d / 2 + (u**4).sum() / n**2 - 10 * load @ u, -np.diff(d) + 4 * u**3 / n**2 - 10 * load

    return fun, np.zeros(n)


def far_poisson(rng):
    """The start is high on the wall of an exponential."""
    fun, start = poisson(rng)
    return fun, rng.uniform(0, 8 / np.sqrt(len(start)), len(start))


def growth(rng):
    """So is this one, and the amplitude collapses first."""
    t = np.linspace(0, 10, 40)
    y = 2 * np.exp(0.3 * t) + rng.choice([0, 0.1]) * rng.normal(size=40)

    def fun(u):
        curve = np.exp(u[1] * t)
        miss = u[0] * curve - y
        return miss @ miss / 2, np.array([miss @ curve, u[0] * miss @ (t * curve)])

    return fun, rng.uniform(0.3, 2, 2)


FAMILIES = [
    quadratic, separable, rosenbrock, decay, normal, logistic, poisson, soft_maximum, chain, far_poisson, growth,
]  # fmt: skip


def polished(fun, u, lower):
    """Projected Newton steps with a Hessian from differences; `None` unless they end at a strict minimum."""
    for _ in range(30):
        g = fun(u)[1]
        free = (u > lower) | (g < 0)
        H = np.array([(fun(u + step)[1] - fun(u - step)[1]) / 2e-6 for step in 1e-6 * np.eye(len(u))])
        H = (H + H.T)[np.ix_(free, free)] / 2
        if not np.isfinite(H).all() or np.linalg.eigvalsh(H).min(initial=1) <= 0:
            return None
        before, u = u, u.copy()
        u[free] = np.maximum(u[free] - np.linalg.solve(H, g[free]), lower[free])
        if np.linalg.norm(u - before) <= 1e-9 * np.linalg.norm(u):
            return u
    return None


@dataclass
class Trial:
    family: str
    result: scipy.optimize.OptimizeResult
    error: float

    @property
    def verdict(self):
        if self.result.success:
            return "right" if self.error <= WRONG else "FALSE SUCCESS"
        return "failed, though right" if self.error <= WRONG else "failed"


def trial(seed, rule="auto", given="both", spread=8, **options):
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    fun, start = family(rng)
    n, offset = len(start), rng.choice([0, 0, 1e3])
    # A third of the problems have one unit for all their variables, and a quarter have bounds.
    weight, units = 10 ** rng.uniform(-spread, spread), 10 ** rng.uniform(-spread, spread, rng.choice([1, n, n]))
    lower = np.where((rng.random() < 0.25) & (rng.random(n) < 0.5), np.minimum(start, 0), -np.inf)

    def scaled(x):
        value, gradient = fun(x / units)
        return weight * (value + offset), weight * gradient / units

    functions = {
        "both": (scaled, True),
        "differences": (lambda x: scaled(x)[0], None),
        "gradients": (None, lambda x: scaled(x)[1]),
    }
    bounds = scipy.optimize.Bounds(lower * units, np.inf)
    with warnings.catch_warnings(action="ignore"):
        function, jac = functions[given]
        result = secant.minimize(function, start * units, jac=jac, rule=rule, bounds=bounds, **options)
        u = np.where(result.x <= bounds.lb, lower, result.x / units)
        right = polished(fun, u, lower)
    error = np.inf if right is None else np.linalg.norm(u - right) / (np.linalg.norm(right) or 1)
    return Trial(family.__name__, result, error)


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    trials = {seed: trial(seed, *sys.argv[3:], maxfun=20_000) for seed in range(first, first + count)}
    for seed, one in trials.items():
        if one.verdict != "right":
            print(seed, one.family, one.verdict, f"{one.error:.1e}", one.result.nfev, one.result.message)
    print(dict(Counter(one.verdict for one in trials.values())))
    print(f"worst success {max(one.error for one in trials.values() if one.result.success):.1e}")
    print("evaluations: median", *np.percentile([one.result.njev for one in trials.values()], [50, 90, 100]))
