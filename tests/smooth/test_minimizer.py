"""`Minimizer`: ask and tell, pickles, restarts, limited steps, and gradients alone."""

import copy
import gc
import pickle
import threading
import warnings
import weakref
from collections import deque

import numpy as np
import pytest
import secant
from scipy.optimize import rosen, rosen_der, rosen_hess
from secant import rules, steps

X0 = np.tile([-1.2, 1.0], 4)


def valley(x):
    return rosen(x), rosen_der(x)


class Nonmonotone(secant.StepPolicy):
    """It changes itself in the middle of a search, which a search that runs again must not notice."""

    def __init__(self):
        self.values, self.halvings = deque(maxlen=4), 0

    def step_size(self, line):
        self.values.append(line.value)
        alpha = line.first_trial / (1 + self.halvings % 2 / 100)
        while not line.value + line(alpha) <= max(self.values) + alpha * line.slope / 10_000:
            alpha, self.halvings = alpha / 2, self.halvings + 1
        return alpha


class Spectral(secant.StepPolicy):
    """A fused policy that keeps a vector."""

    fused, searches, before = True, True, None

    def step_size(self, line):
        before, self.before = self.before, line.gradient
        wobble = 1 if before is None else 1 + np.tanh(line.dot(before - line.gradient, line.direction)) / 100
        return wobble * steps.Wolfe().step_size(line)


class Unchanged(rules.ConjugateLBFGS):
    def direction(self, state):
        return super().direction(state)


class Matrix(secant.Rule):
    """Memoryless BFGS as a matrix, on plain arrays."""

    matrix = None

    def hessian(self, state):
        return self.matrix

    def update(self, step):
        s, y, b0_s = step.s, step.y, step.b0(step.s)
        scale = y @ step.precondition(y) / (y @ s)
        self.matrix = secant.LowRank([b0_s, y], np.diag([-scale / (s @ b0_s), 1 / (y @ s)]), scale)


BUILT_IN = ["auto", "l-bfgs", "bfgs", "dfp", "sr1", "ss-broyden", "cg", "flexible-cg", "two-vector", "sympcgs", "vsr1"]
METHODS = [
    *({"rule": rule} for rule in [*BUILT_IN, "memoryless-bfgs", Unchanged(), Matrix()]),
    *({"step": step} for step in ["armijo", "hager-zhang", Nonmonotone(), Spectral()]),
    *({"rule": rule, "bounds": [(-1, 0.7)] * 8} for rule in ["auto", "l-bfgs", "bfgs", Unchanged()]),
    *({"rule": rule, "M": np.eye(8) + 0.1} for rule in ["auto", "bfgs", "memoryless-bfgs", Matrix()]),
    {"rule": "memoryless-bfgs", "M": np.diag(np.arange(1.0, 9))},
    {"rule": "regularized-l-bfgs", "step": "take-or-leave"},
    {"max_step": 0.1},
    {"hess": rosen_hess},
]


def name(options):
    return " ".join(value if isinstance(value, str) else type(value).__name__ for value in options.values())


def asked(run, fun, between=lambda run: run):
    points = []
    while not run.done:
        points.append((x := run.ask()).tolist())
        run = between(run)
        run.tell(*fun(x))
        run = between(run)
    return points, run.result


def through_pickle(run):
    assert run.result.nfev >= 0
    return pickle.loads(pickle.dumps(run))


@pytest.mark.parametrize("options", METHODS, ids=name)
def test_ask_and_tell_with_a_pickle_at_every_moment_takes_the_steps_of_minimize(options):
    points = []
    with warnings.catch_warnings(action="ignore", category=secant.ConvergenceWarning):
        whole = secant.minimize(lambda x: points.append(x.tolist()) or valley(x), X0, jac=True, maxfun=120, **options)
    resumed_points, resumed = asked(secant.Minimizer(X0, maxfun=120, **options), valley, through_pickle)
    assert resumed_points == points
    for field in ("fun", "nit", "nfev", "reason", "message"):
        assert resumed[field] == whole[field]
    # A plugin's matrix, which each result asks for, may take inner solves.
    assert resumed.notes[: len(whole.notes)] == whole.notes


@pytest.mark.parametrize("kind", ["scaled", "noisy", "gradients", "long"])
def test_a_pickle_keeps_the_scaling_the_noise_and_rounded_pairs(kind):
    units, d = np.logspace(-8, 8, 8), np.geomspace(1, 100, 100_000)
    fun, x0, most = {
        "scaled": (lambda x: (1e-25 * rosen(x / units), 1e-25 * rosen_der(x / units) / units), X0 * units, 400),
        "noisy": (lambda x: (rosen(x) + 100 + 1e-3 * np.sin(1e12 * x.sum()), rosen_der(x)), X0, 400),
        "gradients": (lambda x: (None, rosen_der(x)), X0, 400),
        "long": (lambda x: (d @ x**2 / 2 + (x**4).sum(), d * x + 4 * x**3), np.ones(100_000), 6),
    }[kind]
    whole = secant.Minimizer(x0, maxfun=most).run(fun)
    resumed = asked(secant.Minimizer(x0, maxfun=most), fun, through_pickle)[1]
    assert (resumed.x.tolist(), resumed.nfev, resumed.success) == (whole.x.tolist(), whole.nfev, kind != "long")


@pytest.mark.parametrize("jac", [rosen_der, None])
@pytest.mark.parametrize("step", ["wolfe", "armijo", Nonmonotone()])
def test_runs_in_pieces_add_up(step, jac):
    whole, run = secant.minimize(rosen, X0, jac=jac, step=step), secant.Minimizer(X0, step=step)
    while (piece := run.run(rosen, jac, maxfun=7)).reason == "max_iterations":
        run = through_pickle(run)
    assert (piece.x.tolist(), piece.nfev, piece.njev, run.done) == (whole.x.tolist(), whole.nfev, whole.njev, True)


@pytest.mark.parametrize("step", ["wolfe", Nonmonotone()])
def test_no_exception_loses_the_run(step):
    calls, run, results = [], secant.Minimizer(X0, step=step), []

    def unreliable(x):
        calls.append(None)
        if len(calls) % 5 == 0:
            raise OSError("the node went down")
        return valley(x)

    while not run.done:
        try:
            run.run(unreliable)
        except OSError as error:
            results.append(error.result.fun)
    assert run.result.x.tolist() == secant.minimize(valley, X0, jac=True, step=step).x.tolist()
    assert results == sorted(results, reverse=True)
    assert len(results) > 10


def test_an_exception_keeps_a_result_of_its_own():
    class Failure(Exception):
        result = "the job's own"

    def failing(x):
        raise Failure

    with pytest.raises(Failure) as caught:
        secant.minimize(failing, X0, jac=True)
    assert caught.value.result == "the job's own"


def test_it_can_be_saved_from_inside_the_function():
    run, saved = secant.Minimizer(X0), []
    whole = run.run(lambda x: saved.append(pickle.dumps(run)) or valley(x))
    assert pickle.loads(saved[20]).run(valley).x.tolist() == whole.x.tolist()
    assert len(saved[-1]) < 50_000


def test_the_function_cannot_drive_its_own_run():
    run = secant.Minimizer(X0)
    for call in (run.ask, run.restart, lambda: run.run(valley)):
        with pytest.raises(RuntimeError, match="being taken already"):
            run.run(lambda x, call=call: call())
    assert run.run(valley).success


def test_minimize_calls_a_policy_once_for_each_step():
    lines = []
    policy = steps.Constant(lambda line: lines.append(line.iteration) or steps.Armijo().step_size(line))
    result = secant.minimize(rosen, X0, jac=rosen_der, step=policy, gtol=1e-5)
    assert lines == list(range(result.nit))


class Locking(Spectral):
    def fresh(self):
        working = Locking()
        working.lock = threading.Lock()
        return working


def test_a_plugin_that_cannot_be_saved_is_not_left_out_in_silence():
    run = secant.Minimizer(np.zeros(4), step=Locking())
    run.run(valley, maxfun=5)
    with pytest.raises(TypeError, match="lock"):
        pickle.dumps(run)


def test_a_pickle_from_a_later_release_is_refused():
    state = secant.Minimizer(X0).__getstate__() | {"format": 99}
    with pytest.raises(ValueError, match="later release"):
        secant.Minimizer.__new__(secant.Minimizer).__setstate__(state)


@pytest.mark.parametrize("rule", ["auto", "l-bfgs", "bfgs", Unchanged()])
def test_a_restart_keeps_the_curvature(rule):
    H, rng = secant.gallery.spectrum(10, 1e4), np.random.default_rng(0)
    first, second = ((lambda x, b=b: (x @ H @ x / 2 - b @ x, H @ x - b)) for b in rng.normal(size=(2, 10)))
    run = secant.Minimizer(np.zeros(10), rule, gtol=1e-6)
    before = run.run(first)
    run.restart()
    assert run.ask().tolist() == before.x.tolist()
    after = run.run(second)
    assert after.success
    assert abs(second(after.x)[1]).max() <= 1e-6
    cold = secant.minimize(second, before.x, jac=True, rule=rule, gtol=1e-6)
    assert after.nfev - before.nfev < (1 if rule == "l-bfgs" else 0.8) * cold.nfev


def test_a_restart_within_a_search_forgets_its_values():
    run = secant.Minimizer(X0, step=Nonmonotone(), bounds=[(-2, 4)])
    run.run(valley, maxfun=12)
    run.restart(np.full(8, 9.0))
    assert run.ask().tolist() == [4] * 8
    np.testing.assert_allclose(run.run(lambda x: ((x - 3) @ (x - 3) - 50, 2 * (x - 3))).x, 3, atol=1e-4)


@pytest.mark.parametrize("options", [options for options in METHODS if "max_step" not in options], ids=name)
def test_no_trial_is_further_than_max_step(options):
    iterates, distances = [np.clip(X0, -1, 0.7) if "bounds" in options else X0], []
    run = secant.Minimizer(X0, max_step=0.05, callback=lambda state: iterates.append(state.x), **options)
    result = run.run(lambda x: distances.append(abs(x - iterates[-1]).max()) or valley(x), maxfun=150)
    assert 0.0499 < max(distances) <= 0.05
    assert result.fun < rosen(X0) / 20


@pytest.mark.parametrize("options", METHODS, ids=name)
def test_gradients_alone_find_the_minimum(options):
    H = secant.gallery.spectrum(8, 30)
    options = options | ({"hess": lambda x: H + np.diag(3 * x**2)} if "hess" in options else {})
    both = secant.minimize(lambda x: (x @ H @ x / 2 + (x**4 / 4 - x).sum(), H @ x + x**3 - 1), X0, jac=True, **options)
    alone = secant.minimize(None, X0, jac=lambda x: H @ x + x**3 - 1, **options)
    np.testing.assert_allclose(alone.x, both.x, atol=1e-4)
    assert (alone.fun, alone.nfev) == (None, 0)
    assert alone.njev <= 2 * both.njev + 5


def test_the_result_is_there_at_any_moment():
    run = secant.Minimizer(X0)
    assert (run.result.x.tolist(), run.result.fun, run.result.reason) == (X0.tolist(), None, "stopped")
    run.tell(*valley(run.ask()))
    assert (run.result.fun, run.result.nfev, run.result.success) == (rosen(X0), 1, False)
    run.ask()[:] = np.nan
    assert np.isfinite(run.ask()).all()


def test_calls_out_of_turn_and_bad_answers_change_nothing():
    run = secant.Minimizer(X0)
    with pytest.raises(RuntimeError, match="must follow ask"):
        run.tell(*valley(X0))
    run.tell(*valley(run.ask()))
    x = run.ask()
    for answer, cause in [
        ((1.0, x[:3]), "shape"),
        ((None, x), "every point"),
        ((1.0, None), "gradient"),
        (("1", x), "number"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            run.tell(*answer)
    assert run.run(valley).x.tolist() == secant.minimize(valley, X0, jac=True).x.tolist()
    with pytest.raises(RuntimeError, match="done"):
        run.ask()
    with pytest.raises(ValueError, match="8 variables"):
        run.restart([1, 2])


@pytest.mark.parametrize(
    ("options", "cause"), [({"max_step": 0}, "max_step"), ({"tol": 1}, "no option 'tol'"), ({"rule": "newton"}, "hess")]
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        secant.Minimizer(X0, **options)


def test_a_callback_can_stop_it_and_run_goes_on():
    def stop_once(state):
        if state.iteration == 3:
            raise StopIteration

    run = secant.Minimizer(X0, callback=stop_once)
    assert (asked(run, valley)[1].nit, run.result.status) == (3, 99)
    assert copy.deepcopy(run).run(valley).success


def test_an_owner_of_the_run_and_its_functions_is_freed():
    class Owner:
        def __init__(self):
            self.run = secant.Minimizer(X0, step=steps.Constant(self.step), M=self.metric)
            self.run.run(valley, maxfun=3)
            self.result = self.run.result

        def step(self, line):
            return 1e-4

        def metric(self, v):
            return v

    alive = weakref.ref(Owner())
    gc.collect()
    assert alive() is None
