"""Programs written against a release keep working, and what it stored still opens."""

import dataclasses
import importlib
import inspect
import json
import pickle
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import secant
from click.testing import CliRunner
from released import samples
from released.samples import A, b
from secant._cli import main
from support import python, relative_residual

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/solve.json"))
EXAMPLES = sorted(Path(__file__).parent.glob("*/examples/*.txt"))


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def unpickled(release, name):
    return pickle.loads((release / f"{name}.pickle").read_bytes())


def storing(name):
    """The releases whose format has this kind of pickle."""
    return [release for release in RELEASES if (release / f"{name}.pickle").exists()]


@pytest.mark.parametrize("page", EXAMPLES, ids=lambda page: f"{page.parents[1].name}-{page.stem}")
def test_the_examples_in_its_docs_still_run(page, tmp_path):
    if page.stem in ("jax", "torch"):
        pytest.importorskip(page.stem)
    # In a process of its own, since the examples register plugins under the names that today's docs use too.
    python(f"import os; os.chdir({str(tmp_path)!r})\n{page.read_text(encoding='utf-8')}")


@pytest.mark.parametrize("module", ["secant", "secant.compat", "secant.mpi"])
def test_public_names_pickle_under_their_public_paths(module):
    public = importlib.import_module(module)
    for value in (getattr(public, name) for name in public.__all__):
        if inspect.isclass(value) or inspect.isfunction(value):
            assert b"._" not in pickle.dumps(value) or value.__module__ == "secant._native", value
            assert pickle.loads(pickle.dumps(value)) is value


def test_vector_files(release):
    paths = list((release / "vectors").iterdir())
    assert len(paths) > 30
    for path in paths:
        expected = samples.VECTORS[path.name.partition(".")[0]]
        assert np.array_equal(
            secant.read_vector(path, precision="exact" if expected.dtype == object else None), expected
        )
        if expected.dtype == object:
            assert np.array_equal(secant.read_vector(path), expected.astype(float))


def test_json_keeps_its_fields(release):
    then = json.loads((release / "solve.json").read_text())
    now = json.loads(CliRunner().invoke(main, ["solve", str(release / "A.mtx"), "--json"]).stdout)
    assert {name: type(now[name]) for name in then} == {name: type(value) for name, value in then.items()}


def test_pickled_results(release):
    for result, fields, x in unpickled(release, "results").values():
        assert isinstance(result, secant.Result)
        assert result.status is secant.Status(fields["status"])
        assert np.array_equal(result.x, x)
        for copy in (result, pickle.loads(pickle.dumps(result))):
            assert fields.items() <= copy.to_dict().items()


def test_pickled_solvers_keep_their_options(release):
    new = samples.solvers()
    for name, solver in unpickled(release, "solvers").items():
        expected = new[name].solve(A, b)
        for copy in (solver, pickle.loads(pickle.dumps(solver))):
            result = copy.solve(A, b)
            assert np.array_equal(result.x, expected.x)
            assert (result.rule, result.preconditioner) == (expected.rule, expected.preconditioner)


def test_a_stored_default_tolerance_is_still_the_default(release):
    A = np.array([[1, 1 - 1e-10], [1 - 1e-10, 1]])
    x = unpickled(release, "solvers")["default"].solve(A, A @ [1, 3]).x
    np.testing.assert_allclose(x, [1, 3], rtol=1e-4)
    # What formats 2 and 3 wrote for the default in the signature of `solve`.
    assert pickle.loads(b"csecant._input.scalars\nDefaultTolerance\n(F1e-08\nt\x81.") is None


def test_pickled_methods(release):
    def described(method):
        return type(method), [np.asarray(value, object).tolist() for value in dataclasses.astuple(method)]

    stored = [method for method, _ in unpickled(release, "methods")]
    assert len({repr(described(method)) for method in stored}) == len(stored)
    for method in stored:
        assert described(method) in map(described, samples.methods())
        kind = "rule" if isinstance(method, secant.Rule) else "step" if isinstance(method, secant.StepPolicy) else "M"
        assert relative_residual(A, secant.solve(A, b, **{"rule": "two-vector", kind: method}).x, b) <= 1e-8


@pytest.mark.parametrize("release", storing("operators"), ids=lambda folder: folder.name)
def test_pickled_factors_and_built_preconditioners(release):
    stored = unpickled(release, "operators")
    for name, (operator, image) in stored.items():
        np.testing.assert_allclose(operator @ np.ones(len(image)), image, rtol=1e-5, err_msg=name)
    assert stored["dense factor"][0].logdet() == pytest.approx(np.linalg.slogdet(A)[1])
    assert len(stored["Multigrid"][0].levels) > 1


@pytest.mark.parametrize("release", storing("minimum"), ids=lambda folder: folder.name)
def test_a_pickled_minimum_within_bounds(release):
    minimum, bounded = unpickled(release, "minimum"), unpickled(release, "results")["bounded"][0]
    assert (minimum.success, minimum.x.max()) == (True, 0.5)
    np.testing.assert_allclose(minimum.x, bounded.x, atol=1e-4)
    assert b @ (minimum.hess_inv @ b) > 0


@pytest.mark.parametrize("file", sorted(Path(__file__).parent.rglob("minimizers*.pickle")), ids=lambda file: file.name)
def test_pickled_minimizers_go_on_to_their_results(file):
    for name, (run, expected) in pickle.loads(file.read_bytes()).items():
        assert (run.done, run.result.nit > 0) == (False, True), name
        fun, jac = (lambda x: samples.quartic(x)[0], None) if name == "differences" else (samples.quartic, True)
        result = run.run(fun, jac)
        # Another machine's BLAS may round the function otherwise.
        assert (result.success, abs(result.nit - expected.nit) <= 3) == (True, True), name
        np.testing.assert_allclose(result.x, expected.x, atol=1e-5, err_msg=name)


@pytest.mark.filterwarnings("ignore::DeprecationWarning:ase")
@pytest.mark.parametrize("file", sorted(Path(__file__).parent.rglob("*.restart")), ids=lambda file: file.name)
def test_a_relaxation_goes_on_from_its_restart_file(file, tmp_path):
    (restart := tmp_path / "restart").write_bytes(file.read_bytes())
    optimizer = samples.relaxation(restart)
    optimizer.atoms.positions, expected = np.load(file.with_suffix(".npy"))
    optimizer.run(0, 3)
    np.testing.assert_allclose(optimizer.atoms.positions, expected, atol=1e-8)


@pytest.mark.parametrize("release", storing("hessian_updates"), ids=lambda folder: folder.name)
def test_pickled_hessian_updates_keep_their_matrices_and_go_on_learning(release):
    for (rule, form), (update, matrix) in unpickled(release, "hessian_updates").items():
        np.testing.assert_allclose(update.get_matrix(), matrix, atol=1e-12, err_msg=rule)
        update.update(1.0 * b, 1.0 * A @ b)
        given, expected = (b, A @ b) if form == "hess" else (A @ b, b)
        np.testing.assert_allclose(update.dot(1.0 * given), expected, err_msg=rule)


@pytest.mark.parametrize("release", storing("hessian_updates"), ids=lambda folder: folder.name)
def test_a_pickled_quadratic_program_keeps_its_multipliers(release):
    result = unpickled(release, "results")["equalities"][0]
    is_free = (result.x > 1e-6) & (result.x < 0.5 - 1e-6)
    assert is_free.any()
    np.testing.assert_allclose((A @ result.x - b + result.multipliers)[is_free], 0, atol=1e-7)


def test_other_pickles(release):
    stored, u = unpickled(release, "others"), np.array([1, 2, 0, 1])
    assert np.array_equal(stored["low rank"].to_dense(), 2 * np.eye(4) + 3 * np.outer(u, u))
    assert f"sr1: {stored['report'].problems} problems" in str(stored["report"])
    assert list(A @ secant.solve(stored["exact matrix"], b * Fraction(1)).x) == list(b)
    assert stored["status"] is secant.Status.BREAKDOWN
    assert isinstance(stored["error"], secant.FileFormatError)
    assert all(value is getattr(secant, name) for name, value in stored["by name"].items())


def test_a_pickle_loads_before_secant_is_imported(release):
    code = f"import pickle; print(pickle.load(open({str(release / 'results.pickle')!r}, 'rb'))['default'][0].status)"
    assert python(code).split() == ["converged"]
