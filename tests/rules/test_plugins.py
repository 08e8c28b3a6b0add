"""Rules, step policies and preconditioners written in Python, and the kit that checks them."""

import gc
from fractions import Fraction

import numpy as np
import oracles
import pytest
import secant
from plain_rules import FletcherReeves, Steepest
from secant import gallery
from support import failing, python, quietly, small_problem

A, b = small_problem()


class Damped(secant.StepPolicy):
    def step_size(self, line):
        assert line(line.exact) == pytest.approx(-(line.slope**2) / line.curvature / 2)
        return line.exact / 2


class Scaling(secant.Preconditioner):
    def build(self, A):
        return lambda v: v / A.diagonal()


class Plugin:
    @secant.hookimpl
    def secant_rules(self):
        return {"steepest": Steepest}

    @secant.hookimpl
    def secant_steps(self):
        return {"damped": Damped}

    @secant.hookimpl
    def secant_preconditioners(self):
        return {"scaling": Scaling}


def test_registered_plugins_run_by_name(registered):
    registered(Plugin())
    result = secant.solve(A, b, rule="steepest", step="damped")
    assert (result.converged, result.rule) == (True, "steepest")
    scaled = secant.solve(A, b, rule="cg", M="scaling")
    assert (scaled.preconditioner, scaled.iterations) == (
        "scaling",
        secant.solve(A, b, rule="cg", M="jacobi").iterations,
    )


def test_a_rule_may_keep_its_views_and_gets_fresh_state():
    rule, expected = FletcherReeves(), secant.solve(A, b, rule="cg", rtol=0, maxiter=10).x
    for _ in range(2):
        np.testing.assert_allclose(secant.solve(A, b, rule=rule, rtol=0, maxiter=10).x, expected)
    assert rule.previous is None


def test_views_share_memory_cannot_be_written_and_outlive_the_run():
    kept = []

    class Meddler(secant.Rule):
        def direction(self, state):
            g = state.gradient
            assert np.shares_memory(g, state.gradient)
            with pytest.raises(ValueError, match="read-only"):
                g[0] = 0
            with pytest.raises(ValueError, match="WRITEABLE"):
                g.flags.writeable = True
            kept.append((state, g, g.copy()))
            return -g

    quietly(A, b, rule=Meddler(), maxiter=5)
    gc.collect()
    quietly(A, 2 * b)
    assert all(np.array_equal(view, copy) and np.array_equal(state.gradient, copy) for state, view, copy in kept)
    np.testing.assert_allclose(kept[0][0].matvec(b), A @ b)


def test_a_rule_sees_b0_and_the_operator():
    M = gallery.spectrum(30, 5, seed=3)

    class Inspector(secant.Rule):
        def direction(self, state):
            np.testing.assert_allclose(state.precondition(b), M @ b)
            np.testing.assert_allclose(state.b0(b), np.linalg.solve(M, b))
            np.testing.assert_allclose(state.matvec(state.x) - b, state.gradient, atol=1e-12)
            return -state.gradient

        def update(self, step):
            np.testing.assert_allclose(step.y, A @ step.s)
            np.testing.assert_allclose(step.s, step.step_size * step.direction)

    assert secant.solve(A, b, rule=Inspector(), M=M, rtol=0, maxiter=3).matvecs == 7


@pytest.mark.parametrize("where", ["rule", "step", "M", "callback", "A"])
def test_exceptions_come_through_with_their_traceback(where):
    def explode(*_):
        raise KeyError("mine")

    parts = {
        "rule": type("Faulty", (secant.Rule,), {"direction": explode})(),
        "step": type("Faulty", (secant.StepPolicy,), {"step_size": explode})(),
    }
    with pytest.raises(KeyError, match="mine") as caught:
        secant.solve(**{"A": A, "b": b, where: parts.get(where, explode)})
    assert caught.traceback[-1].name == "explode"


@pytest.mark.parametrize(
    ("method", "value"),
    [
        ("direction", np.ones(3)),
        ("direction", None),
        ("direction", "down"),
        ("hessian", A),
        ("hessian", secant.LowRank(np.ones(3), 1)),
        ("step_size", [1, 2]),
        ("step_size", None),
    ],
)
def test_wrong_results_name_the_plugin(method, value):
    base, option = (secant.StepPolicy, "step") if method == "step_size" else (secant.Rule, "rule")
    plugin = type("Culprit", (base,), {method: lambda *_: value})()
    with pytest.raises((TypeError, ValueError), match=f"Culprit.{method}"):
        secant.solve(A, b, **{option: plugin})


@pytest.mark.parametrize(("status", "value"), [("non_finite", np.full(30, np.nan)), ("breakdown", np.zeros(30))])
def test_useless_directions(status, value):
    failing(status, A, b, rule=type("Useless", (secant.Rule,), {"direction": lambda *_: value})())


def test_mistakes_are_caught_at_registration(registered):
    class Misspelt:
        @secant.hookimpl
        def secant_rule(self):
            return {}

    class Thief:
        @secant.hookimpl
        def secant_rules(self):
            return {"cg": Steepest}

    class Confused:
        @secant.hookimpl
        def secant_rules(self):
            return {"damped": Damped}

    for plugin, cause in [
        (Misspelt(), "secant_rule"),
        (Thief(), "secant and Thief both"),
        (Confused(), "secant.Rule"),
        (object(), "hookimpl"),
    ]:
        with pytest.raises(secant.PluginError, match=cause):
            secant.register(plugin)
    registered(Plugin())
    with pytest.raises(ValueError, match=r"Did you mean 'steepest'\? Known: auto, bfgs"):
        secant.solve(A, b, rule="stepest")
    with pytest.raises(TypeError, match="must define direction"):
        secant.solve(A, b, rule=secant.Rule())
    with pytest.raises(TypeError, match="would never run"):
        type("Changed", (secant.preconditioners.Jacobi,), {"build": print})


def test_a_plugin_that_fails_to_import_only_warns(tmp_path):
    (tmp_path / "broken-1.dist-info").mkdir()
    (tmp_path / "broken-1.dist-info/METADATA").write_text("Name: broken\nVersion: 1\n")
    (tmp_path / "broken-1.dist-info/entry_points.txt").write_text("[secant]\nbroken = no_such_module\n")
    code = """
import warnings, secant
with warnings.catch_warnings(record=True) as caught:
    print(secant.solve([[2]], [2]).status, caught[0].category.__name__, caught[0].message)
"""
    assert python(code, PYTHONPATH=str(tmp_path)).startswith("converged PluginWarning the plugin broken")


@pytest.mark.parametrize("preconditioned", [False, True])
def test_low_rank_in_all_three_scalars(preconditioned):
    problem = oracles.quadratic(5, preconditioned)
    U, C = problem.H[:, :3], np.array([[Fraction(1, 3), 2, 0], [2, -1, 0], [0, 0, 0]])
    dense = 3 * problem.B0 + U @ C @ U.T
    solution = oracles.inverse(dense) @ problem.b
    exact = secant.LowRank(U, C, 3, M=problem.M)
    assert np.array_equal(exact.to_dense(), dense)
    assert np.array_equal(exact.solve(problem.b), solution)
    floats = secant.LowRank(U.astype(float), C.astype(float), 3, M=problem.M)
    np.testing.assert_allclose(floats.solve(problem.b.astype(float)), solution.astype(float))
    np.testing.assert_allclose(floats @ np.eye(5), dense.astype(float))
    big = secant.LowRank(U, C, 3, M=problem.M, precision=60).solve(problem.b)
    assert max(abs(Fraction(ours) - theirs) for ours, theirs in zip(big, solution, strict=True)) < 1e-50


def test_a_singular_low_rank():
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        secant.LowRank([1, 0], -1).solve([1, 1])
    with pytest.raises(ValueError, match="C has shape"):
        secant.LowRank(np.ones((3, 2)), [1, 2])


def test_a_plugin_class_can_be_unregistered():
    class Plugin:
        @secant.hookimpl
        def secant_rules(self):
            return {"passing": Steepest}

    secant.register(Plugin)
    secant.register(Plugin)
    assert quietly(A, b, rule="passing", maxiter=2).rule == "passing"
    secant.unregister(Plugin)
    with pytest.raises(ValueError, match="there is no rule"):
        secant.solve(A, b, rule="passing")


def rival_package(folder):
    """Installs a plugin package, and returns the path of its module."""
    (folder / "rival-1.dist-info").mkdir()
    (folder / "rival-1.dist-info/METADATA").write_text("Name: rival\nVersion: 1\n")
    (folder / "rival-1.dist-info/entry_points.txt").write_text("[secant]\nrival = rival\n")
    return folder / "rival.py"


def test_a_name_taken_twice_does_not_stop_those_who_never_gave_it(tmp_path):
    rival_package(tmp_path).write_text("""
import secant
@secant.hookimpl
def secant_rules(): return {"cg": secant.rules.BFGS}
@secant.hookimpl
def secant_preconditioners(): return {"jacobi": secant.preconditioners.IChol}
""")
    code = """
import numpy as np, pytest, secant
pytest.raises(secant.PluginError, secant.solve, np.eye(2), np.ones(2), rule="cg")
print(secant.solve(np.eye(2), np.ones(2)).rule, secant.compat.cg(np.eye(2), np.ones(2))[1])
"""
    assert python(code, PYTHONPATH=str(tmp_path)).split() == ["cg", "0"]


def test_defaults_are_secants_own_whoever_takes_their_names(tmp_path):
    rival_package(tmp_path).write_text("""
import secant
@secant.hookimpl
def secant_rules(): return dict.fromkeys(["auto", "l-bfgs", "bfgs", "two-vector"], secant.Rule)
@secant.hookimpl
def secant_steps(): return dict.fromkeys(["exact", "wolfe"], secant.StepPolicy)
""")
    code = """
import numpy as np, scipy.optimize as so, secant
A, b = np.eye(2), np.ones(2)
print(secant.solve(A, b).converged, secant.solve(A, b, step="unit").converged, secant.Solver().solve(A, b).converged)
print(secant.check_rule("cg", sizes=[2]).passed, secant.compat.cg(A, b)[1] == 0, bool(secant.compat.HessianUpdate()))
for hessp in (None, so.rosen_hess_prod):
    print(secant.minimize(so.rosen, 0 * b, jac=so.rosen_der, hessp=hessp).success)
print(so.minimize(so.rosen, 0 * b, jac=so.rosen_der, method=secant.compat.method()).success)
"""
    assert python(code, PYTHONPATH=str(tmp_path)).split() == ["True"] * 9


def test_parameters_may_be_iterators():
    once, listed = (secant.rules.LimitedMemory(keep=kind(range(3)), rho=kind([1])) for kind in (iter, tuple))
    assert once == listed


def test_a_callback_can_compute_on_a_complex_problem():
    H, c, states = A + 0.1j * (np.triu(A, 1) - np.tril(A, -1)) / 50, b * (1 + 2j), []
    result = secant.solve(H, c, rule="bfgs", M="jacobi", rtol=0, maxiter=3, callback=states.append)
    state = states[-1]
    np.testing.assert_allclose(state.matvec(state.x), H @ state.x)
    np.testing.assert_allclose(state.precondition(c), c / np.diag(H))
    assert state.dot(c, state.x) == pytest.approx(np.vdot(c, state.x).real)
    np.testing.assert_allclose(result.hessian.to_dense() @ c.view(float), (result.hessian @ c).view(float))


def test_an_unsymmetric_matrix_has_its_transpose():
    class Skewed(secant.Rule):
        def hessian(self, state):
            return secant.LowRank(A[:, :2], [[0, 1e-3], [0, 0]])

    B = secant.solve(A, b, rule=Skewed(), rtol=0, maxiter=1).hessian
    np.testing.assert_allclose(B.T @ b, B.to_dense().T @ b)
    assert not np.allclose(B.T @ b, B @ b)


def test_a_plugin_with_two_implementations_of_one_hook(registered):
    class Plugin:
        @secant.hookimpl(specname="secant_rules")
        def first(self):
            return {"first": secant.rules.CG}

        @secant.hookimpl(specname="secant_rules")
        def second(self):
            return {"second": secant.rules.BFGS}

    registered(Plugin())
    assert [secant.solve([[2]], [1], rule=name).rule for name in ("first", "second")] == ["first", "second"]


class Watching(secant.StepPolicy):
    def step_size(self, line):
        np.testing.assert_allclose(line.product, A @ line.direction, atol=1e-9)
        assert line.dot(line.gradient, line.direction) == pytest.approx(line.slope)
        return 0.7 * line.exact


@pytest.mark.parametrize("rule", ["cg", "two-vector", "bfgs", "l-bfgs", Steepest()])
def test_a_line_shows_its_vectors(rule):
    assert secant.solve(A, b, rule=rule, step=Watching(), M="jacobi", rtol=0, maxiter=8).iterations == 8


def test_a_line_of_a_general_function_has_no_product():
    class Fixed(secant.StepPolicy):
        def step_size(self, line):
            assert (line.product, list(line.direction)) == (None, list(-line.gradient))
            return 0.5

    assert secant.minimize(lambda x: (x @ x, 2 * x), np.ones(3), jac=True, rule=Steepest(), step=Fixed()).nit == 1


def test_two_numbers_are_a_direction_and_a_wrong_product_is_not_believed():
    class Paired(secant.Rule):
        def direction(self, state):
            return tuple(-state.gradient)

    class Mistaken(secant.Rule):
        def direction(self, state):
            return -state.gradient, -state.gradient

    assert secant.solve(np.diag([1.0, 2.0]), [1, 1], rule=Paired()).converged
    result = quietly(A, b, rule=Mistaken(), maxiter=20)
    assert (result.converged, result.residual_norm) == (False, pytest.approx(np.linalg.norm(b - A @ result.x)))


class Counted(secant.Preconditioner):
    def __init__(self, B0, *, shows):
        self.B0, self.shows, self.calls = B0, shows, 0

    def fresh(self):
        return self

    def build(self, A):
        def solve(v):
            self.calls += 1
            return np.linalg.solve(self.B0, v)

        return solve

    def build_b0(self, A):
        return self.B0 if self.shows else None


class Asking(FletcherReeves):
    def update(self, step):
        np.testing.assert_allclose(step.precondition(step.b0(step.y)), step.y, atol=1e-6 * abs(step.y).max())


def test_b0_is_supplied_or_counted():
    H, c, options = gallery.grid((120,)), np.ones(120), {"rule": Asking(), "rtol": 0, "maxiter": 3}
    M = Counted(gallery.spectrum(120, 1e4), shows=True)
    assert (secant.solve(H, c, M=M, **options).notes, M.calls) == ((), 3)
    M = Counted(M.B0, shows=False)
    with pytest.warns(secant.PluginWarning, match="build_b0"):
        result = secant.solve(H, c, M=M, **options)
    assert f"b0 took {M.calls - 3} applications" in result.message


def test_b0_of_the_step_is_free_for_a_rule_that_gave_its_matrix():
    M = Counted(gallery.spectrum(30, 1e3, seed=1), shows=False)

    class Updating(secant.Rule):
        matrix = None

        def hessian(self, state):
            return self.matrix

        def update(self, step):
            image = step.b0(step.s)
            np.testing.assert_allclose(image, M.B0 @ step.s, atol=1e-9 * abs(image).max())
            self.matrix = secant.LowRank(step.y, 1 / step.dot(step.y, step.s), scale=2)

    assert secant.solve(A, b, rule=Updating(), M=M, rtol=0, maxiter=10).notes == ()
    assert M.calls <= 21


def test_a_preconditioner_gets_the_coordinates_and_is_kept_along_a_sequence():
    calls = []

    class Scaling(secant.Preconditioner):
        def build(self, A, coordinates):
            calls.append(("build", len(coordinates)))
            self.age = 0
            return np.diag(1 / A.diagonal())

        def refresh(self, A, M):
            self.age += 1
            calls.append(("refresh", self.age))
            return M if self.age < 2 else None

    matrix = secant.gallery.grid((4, 4))
    solver = secant.Solver(M=Scaling(), coordinates=np.indices((2, 4)).reshape(2, -1).T)
    for factor in (1, 1, 2, 2, 1):
        matrix.data *= factor
        assert solver.solve(matrix, np.ones(16)).converged
    assert calls == [("build", 8), ("refresh", 1), ("refresh", 2), ("build", 8)]
