"""Large smooth problems. Each function returns `fun, x0`, where `fun(x)` gives the value and the gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.spatial
import scipy.special
import skimage.data
import skimage.transform

Problem = tuple[Callable[[Any], tuple[float, Any]], Any]


def differences(rows: int, columns: int) -> tuple[Any, Any]:
    def step(n: int) -> Any:
        return sp.diags_array([np.r_[-np.ones(n - 1), 0], np.ones(n - 1)], offsets=[0, 1])

    return sp.kron(step(rows), sp.eye_array(columns), "csr"), sp.kron(sp.eye_array(rows), step(columns), "csr")


def bonds(points: Any, reach: float) -> Any:
    """The differences of the points that are within reach of each other."""
    i, j = scipy.spatial.KDTree(points).query_pairs(reach, output_type="ndarray").T
    return sp.csr_array((np.repeat([1.0, -1], len(i)), (np.tile(np.arange(len(i)), 2), np.r_[i, j])))


def coupled(fun: Any, terms: Any, width: int = 1) -> Any:
    """Gives `fun` a `pattern()`: each row of `terms` joins its nodes, which have `width` variables each."""
    fun.pattern = lambda: sp.kron(abs(terms).T @ abs(terms), np.ones((width, width)), "csr")
    return fun


def inpainting(image: str = "camera", seen: float = 0.1, edge: float = 0.05) -> Problem:
    """Smoothed total variation fills in a photograph from some of its pixels."""
    truth = getattr(skimage.data, image)()[::2, ::2] / 255
    Dx, Dy = differences(*truth.shape)
    weight = 100.0 * (np.random.default_rng(0).random(truth.size) < seen)

    def fun(u: Any) -> tuple[float, Any]:
        dx, dy, miss = Dx @ u, Dy @ u, u - truth.ravel()
        length = np.sqrt(edge**2 + dx**2 + dy**2)
        return length.sum() + weight @ miss**2 / 2, Dx.T @ (dx / length) + Dy.T @ (dy / length) + weight * miss

    return coupled(fun, abs(Dx) + abs(Dy)), np.full(truth.size, 0.5)


def surface(side: int = 200, height: float = 0.2) -> Problem:
    """A soap film on a wavy wire."""
    Dx, Dy = (D * side for D in differences(side, side))
    x, y = np.mgrid[:side, :side].reshape(2, -1) / (side - 1)
    wire = x * (1 - x) * y * (1 - y) == 0
    fixed = wire * height * (np.sin(5 * x) + np.cos(7 * y))

    def fun(inner: Any) -> tuple[float, Any]:
        u = fixed.copy()
        u[~wire] = inner
        dx, dy = Dx @ u, Dy @ u
        area = np.sqrt(1 + dx**2 + dy**2)
        return area.mean(), (Dx.T @ (dx / area) + Dy.T @ (dy / area))[~wire] / side**2

    return coupled(fun, (abs(Dx) + abs(Dy))[:, ~wire]), np.zeros((~wire).sum())


def springs(shape: tuple[int, ...] = (40, 10, 10), weight: float = 2e-5) -> Problem:
    """A cantilever of springs sags under its weight. It is almost quadratic."""
    points = np.argwhere(np.ones(shape)).astype(float)
    D = bonds(points, 1.5)
    span, D = D @ points, D[:, points[:, 0] > 0]
    rest = np.linalg.norm(span, axis=1)

    def fun(u: Any) -> tuple[float, Any]:
        u = u.reshape(-1, 3)
        now = span + D @ u
        length = np.linalg.norm(now, axis=1)
        force = D.T @ (now * (1 - rest / length)[:, None]) + [0, 0, weight]
        return (length - rest) @ (length - rest) / 2 + weight * u[:, 2].sum(), force.ravel()

    return coupled(fun, D, 3), np.zeros(3 * D.shape[1])


def crystal(cells: tuple[int, ...] = (40, 4, 4), missing: float = 0.02) -> Problem:
    """A Morse nanowire with vacancies relaxes."""
    rng, basis = np.random.default_rng(0), np.array([[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]])
    points = (np.argwhere(np.ones(cells))[:, None] + basis).reshape(-1, 3) * 2**0.5
    points = points[rng.random(len(points)) > missing]
    D = bonds(points, 1.8)

    def fun(x: Any) -> tuple[float, Any]:
        span = D @ x.reshape(-1, 3)
        length = np.linalg.norm(span, axis=1)
        decay = np.exp(4 * (1 - length))
        return (decay**2 - 2 * decay).sum(), (D.T @ (span * (8 * (decay - decay**2) / length)[:, None])).ravel()

    return coupled(fun, D, 3), (points + 0.02 * rng.normal(size=points.shape)).ravel()


def logistic(samples: int = 40_000, words: int = 20_000, ridge: float = 0.1) -> Problem:
    """Logistic regression on word counts, whose frequencies follow Zipf's law."""
    rng = np.random.default_rng(0)
    word = (words ** rng.random(30 * samples)).astype(int) - 1
    X = sp.csr_array((np.ones(len(word)), (np.repeat(np.arange(samples), 30), word)), shape=(samples, words))
    label = np.sign(X @ rng.normal(size=words) * 0.3 + rng.logistic(size=samples))

    def fun(w: Any) -> tuple[float, Any]:
        margin = label * (X @ w)
        value = np.logaddexp(0, -margin).sum() + ridge * w @ w / 2
        return value, ridge * w - X.T @ (label * scipy.special.expit(-margin))

    return fun, np.zeros(words)


def intensity(sites: int = 3000, scale: float = 0.3) -> Problem:
    """The mode of a Poisson model with a Gaussian-process prior, in whitened variables."""
    rng = np.random.default_rng(0)
    points = rng.random((sites, 3))
    kernel = np.exp(-scipy.spatial.distance.cdist(points, points, "sqeuclidean") / scale**2)
    root = np.linalg.cholesky(kernel + 1e-6 * np.eye(sites))
    counts = rng.poisson(200 * np.exp(0.3 * root @ rng.normal(size=sites)))

    def fun(v: Any) -> tuple[float, Any]:
        field = np.minimum(root @ v, 50)
        return (200 * np.exp(field) - counts * field).sum() + v @ v / 2, root.T @ (200 * np.exp(field) - counts) + v

    return fun, np.zeros(sites)


def tomography(side: int = 64, views: int = 40, photons: float = 1e4) -> Problem:
    """Transmission tomography with Poisson counts and a smooth prior."""
    truth = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (side, side)).ravel() * 4 / side
    x, y = np.mgrid[:side, :side].reshape(2, -1) - side / 2
    angle = np.arange(views)[:, None] * np.pi / views
    where = (x * np.cos(angle) + y * np.sin(angle) + side * (1 + 2 * np.arange(views)[:, None])).ravel()
    low, pixel = where.astype(int), np.tile(np.arange(side**2), views)
    R = sp.csr_array((np.r_[1 + low - where, where - low], (np.r_[low, low + 1], np.r_[pixel, pixel])))
    counts = np.random.default_rng(0).poisson(photons * np.exp(-R @ truth))
    D = sp.vstack(differences(side, side), "csr")

    def fun(u: Any) -> tuple[float, Any]:
        depth, slope = R @ u, D @ u
        expected = photons * np.exp(-np.maximum(depth, -50))
        return (expected + counts * depth).sum() + 500 * slope @ slope, R.T @ (counts - expected) + 1e3 * (D.T @ slope)

    return fun, np.zeros(side**2)


def condensate(side: int = 160, repulsion: float = 100.0) -> Problem:
    """The ground state of a trapped Bose gas at a fixed chemical potential."""
    D = sp.vstack(differences(side, side), "csr") * side / 16
    x, y = (np.mgrid[:side, :side].reshape(2, -1) / side - 0.5) * 16
    H = sp.csr_array(D.T @ D / 2 + sp.diags_array((x**2 + 2 * y**2) / 2 + 5 * np.sin(2 * x) ** 2 - 12))

    def fun(u: Any) -> tuple[float, Any]:
        Hu = H @ u
        return u @ Hu / 2 + repulsion * (u**4).sum() / 4, Hu + repulsion * u**3

    return coupled(fun, D), 0.3 * np.exp(-(x**2 + y**2) / 8)


def digits(ridge: float = 0.1) -> Problem:
    """Softmax regression on the raw pixels of scikit-learn's digits."""
    from sklearn.datasets import load_digits

    X, label = load_digits(return_X_y=True)
    X, truth = np.c_[X, np.ones(len(X))], np.eye(10)[label]

    def fun(w: Any) -> tuple[float, Any]:
        logs = scipy.special.log_softmax(X @ w.reshape(-1, 10), axis=1)
        return ridge * w @ w / 2 - (truth * logs).sum(), ridge * w + (X.T @ (np.exp(logs) - truth)).ravel()

    return fun, np.zeros(10 * X.shape[1])


def completion(users: int = 1500, items: int = 600, rank: int = 5, seen: int = 40_000) -> Problem:
    """Low-rank factors of a table of ratings, in which some users and items are far more common."""
    rng = np.random.default_rng(0)
    i, j = (users * rng.random(seen) ** 2).astype(int), users + (items * rng.random(seen) ** 3).astype(int)
    truth = rng.normal(size=(users + items, rank))
    ratings = (truth[i] * truth[j]).sum(axis=1) + 0.3 * rng.normal(size=seen)

    def fun(x: Any) -> tuple[float, Any]:
        F = x.reshape(-1, rank)
        miss = (F[i] * F[j]).sum(axis=1) - ratings
        E = sp.coo_array((miss, (i, j)), shape=(len(F), len(F)))
        return miss @ miss / 2 + x @ x / 2, (E @ F + E.T @ F).ravel() + x

    return fun, 0.1 * rng.normal(size=truth.size)


def survey(sensors: int = 2000, anchors: int = 12) -> Problem:
    """Sensors are placed by noisy distances to their neighbours, from a rough map."""
    rng = np.random.default_rng(0)
    truth = rng.random((sensors, 2))
    D = bonds(truth, 2.2 / sensors**0.5)
    measured = np.linalg.norm(D @ truth, axis=1) * (1 + 0.02 * rng.normal(size=D.shape[0]))
    weight = (np.arange(sensors) < anchors)[:, None] * 10.0

    def fun(x: Any) -> tuple[float, Any]:
        span, off = D @ x.reshape(-1, 2), x.reshape(-1, 2) - truth
        length = np.linalg.norm(span, axis=1)
        force = D.T @ (span * (1 - measured / length)[:, None]) + weight * off
        return ((length - measured) ** 2).sum() / 2 + (weight * off**2).sum() / 2, force.ravel()

    return fun, (truth + 0.002 * rng.normal(size=truth.shape)).ravel()


def deblurring(side: int = 128, width: float = 2.0) -> Problem:
    """A blurred photograph is sharpened, with a robust prior on its slopes."""
    truth = skimage.transform.resize(skimage.data.moon(), (side, side))
    K = np.exp(-(np.subtract.outer(*2 * [np.arange(side)]) ** 2) / (2 * width**2)) / (width * (2 * np.pi) ** 0.5)
    blurred = K @ truth @ K + 0.002 * np.random.default_rng(0).normal(size=truth.shape)
    D = sp.vstack(differences(side, side), "csr")

    def fun(u: Any) -> tuple[float, Any]:
        miss, slope = K @ u.reshape(side, side) @ K - blurred, D @ u
        length = np.hypot(slope, 0.02)
        return (miss**2).sum() / 2 + 1e-4 * length.sum(), (K @ miss @ K).ravel() + 1e-4 * (D.T @ (slope / length))

    return fun, blurred.ravel()


def transport(points: int = 500, blur: float = 0.003) -> Problem:
    """The dual of entropic optimal transport between two clouds."""
    rng = np.random.default_rng(0)
    cost = scipy.spatial.distance.cdist(rng.random((points, 2)), rng.beta(2, 4, (points, 2)), "sqeuclidean") / blur
    masses = rng.dirichlet(np.ones(points))

    def fun(v: Any) -> tuple[float, Any]:
        top = (v - cost).max(axis=1)
        plan = np.exp(np.maximum(v - cost - top[:, None], -60))
        rows = plan.sum(axis=1)
        return (top + np.log(rows)).mean() - masses @ v, (1 / rows) @ plan / points - masses

    return fun, np.zeros(points)


def pendulums(count: int = 3000) -> Problem:
    """A ring of pendulums with uneven couplings and torques, as in the Frenkel-Kontorova model."""
    rng = np.random.default_rng(0)
    coupling, torque = 300 * np.exp(rng.normal(size=count)), rng.normal(size=count)

    def fun(u: Any) -> tuple[float, Any]:
        twist = np.roll(u, 1) - u
        pull = coupling * twist
        return pull @ twist / 2 - np.cos(u).sum() / 4 - torque @ u, np.roll(pull, -1) - pull + np.sin(u) / 4 - torque

    return fun, np.zeros(count)


#: These served to choose the default method.
TUNED = [inpainting, surface, springs, crystal, logistic, intensity, tomography, condensate]
#: These served only to judge it.
HELD_OUT = [digits, completion, survey, deblurring, transport, pendulums]
