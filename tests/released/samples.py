"""What a release is asked to store. `record.py` stores it, and the tests make it again to compare."""

import copy
import itertools
import warnings
from decimal import Decimal
from fractions import Fraction

import numpy as np
import secant
from secant import gallery, preconditioners, rules, steps

A = np.array([[4, 1, 0, 0], [1, 3, -1, 0], [0, -1, 5, 2], [0, 0, 2, 6]])
b = np.array([1, 2, 3, 4])
BOUNDS = [(0, 0.5)] * 4

VECTORS = {
    "floats": np.array([0.1, 1 / 3, -2.5e-300, 7e22, 0.0]),
    "single": np.array([0.1, 1 / 3, 5], np.float32),
    "whole": np.array([[0, 5], [1, 7], [2, 100]]),
    "complex": np.array([1 + 2j, -0.5j, 1 / 3]),
    "columns": np.array([[0.0, 1 / 3], [1.0, 2e-9], [2.0, -4.0]]),
    "exact": np.array([Fraction(1, 3), Fraction(-22, 7), Fraction(5)], object),
    "exact-columns": np.array([[Fraction(1, 3), Fraction(2)], [Fraction(-22, 7), Fraction(10**30, 3)]], object),
    "digits": np.array([Decimal("0.333333333333333333333333333333"), Decimal("-1.5E-40")], object),
}


def vector_files():
    for name, vector in VECTORS.items():
        suffixes = ["mtx", "csv", "txt", *["npy"] * (vector.dtype != object)]
        for suffix in suffixes + ["mm", "mtx.gz", "csv.bz2", "npy.xz"] * (name == "floats"):
            yield f"{name}.{suffix}", vector


def methods():
    return [
        *(getattr(module, name)() for module in (rules, steps, preconditioners) for name in module.__all__),
        rules.TwoVector(sigma=Fraction(1, 2)),
        rules.Huang(phi=0.25, scale=2),
        rules.LBFGS(memory=3, scaling=True),
        rules.LimitedMemory(v="vsr1", keep=(0, 1), basis="all", rho=2),
        rules.GradientOnly(keep="all", delta=2),
        rules.Vsr1(memory=5),
        steps.Schedule([0.5, 1]),
        steps.Wolfe(c2=0.5),
        preconditioners.IChol(shift=0.1),
        preconditioners.Nystrom(rank=2),
        preconditioners.Cholesky(np.diag([4.0, 3, 5, 6])),
        preconditioners.Multigrid(np.ones(4)),
    ]


def solvers():
    return {
        "default": secant.Solver(),
        "named": secant.Solver(recycle=1, rule="bfgs", M="jacobi", rtol=1e-12, threads=1, memory_limit=1e8),
        "instances": secant.Solver(rule=rules.TwoVector(sigma=1), step=steps.Unit(), M=preconditioners.IChol()),
        "exact": secant.Solver(precision="exact", background=True),
        "budget": secant.Solver(rule="cg", rtol=0, maxiter=2, check=False),
    }


def results():
    with warnings.catch_warnings(action="ignore"):
        return {
            "default": secant.solve(A, b),
            "bfgs": secant.solve(A, b, rule="bfgs"),
            "columns": secant.solve(A, np.column_stack([b, -b])),
            "exact": secant.solve(A, b, precision="exact"),
            "digits": secant.solve(A, b, precision=30),
            "failed": secant.solve(A, b, maxiter=1),
            "bounded": secant.solve_qp(A, -b, bounds=BOUNDS),
            "equalities": secant.solve_qp(A, -b, bounds=BOUNDS, equalities=(np.ones((1, 4)), [1])),
        }


def minimum():
    return secant.minimize(lambda x: (x @ A @ x / 2 - b @ x, A @ x - b), np.zeros(4), jac=True, bounds=BOUNDS)


def hessian_updates():
    """Each has learnt from three steps, and comes with its matrix."""
    updates = {}
    for rule, form in itertools.product(["bfgs", "sr1", "l-bfgs:memory=2"], ["hess", "inv_hess"]):
        update = secant.compat.HessianUpdate(rule)
        update.initialize(4, form)
        for step in np.tri(4)[:3]:
            update.update(step, A @ step)
        updates[rule, form] = update, update.get_matrix()
    return updates


def quartic(x):
    return x @ A @ x / 2 - b @ x + (x**4).sum(), A @ x - b + 4 * x**3


def minimizers():
    """Each is waiting for an evaluation, and comes with the result that it ends with."""
    names = ["auto", "l-bfgs", "bfgs", "ss-broyden", "cg", "flexible-cg", "two-vector", "vsr1"]
    choices = {name: {"rule": name} for name in names} | {"bounds": {"bounds": BOUNDS, "step": "armijo"}}
    choices |= {"b0": {"b0": A}, "sparsity": {"sparsity": A}}
    runs = {}
    for name, options in choices.items():
        run = secant.Minimizer(np.ones(4), **options)
        run.run(quartic, maxfun=6)
        runs[name] = run, copy.deepcopy(run).run(quartic)
    run = secant.Minimizer(np.ones(4))
    run.run(lambda x: quartic(x)[0], jac=None, maxfun=60)
    return runs | {"differences": (run, copy.deepcopy(run).run(lambda x: quartic(x)[0], jac=None))}


def relaxation(restart):
    """A `secant.ase.Optimizer` of a cluster of copper, with this restart file."""
    import secant.ase
    from ase.calculators.emt import EMT
    from ase.cluster import Octahedron

    atoms = Octahedron("Cu", 3)
    atoms.rattle(0.1, seed=0)
    atoms.calc = EMT()
    return secant.ase.Optimizer(atoms, restart, logfile=None)


def record_relaxation(file):
    """A restart file after three steps, and beside it the positions then and three steps later."""
    optimizer = relaxation(file)
    optimizer.run(0, 3)
    saved, positions = file.read_bytes(), optimizer.atoms.get_positions()
    optimizer.run(0, 3)
    file.write_bytes(saved)
    np.save(file.with_suffix(".npy"), [positions, optimizer.atoms.positions])


def optimizer(x):
    """A `secant.torch.Optimizer` of the tensor `x`, and its closure."""
    import secant.torch

    def closure():
        loss = x @ x.new_tensor(A) @ x / 2 - x.new_tensor(b) @ x + (x**4).sum()
        loss.backward()
        return loss.detach()

    return secant.torch.Optimizer([x]), closure


def operators():
    """A factor and each built preconditioner, with what it makes of a vector of ones."""
    grid, side = gallery.grid((12, 12)), np.arange(144) % 12
    built = {name: getattr(preconditioners, name)().build(grid) for name in preconditioners.__all__} | {
        "factor": secant.factor(grid, threads=1),
        "dense factor": secant.factor(A),
        "complex factor": secant.factor(A + 1j * (np.tri(4) - np.tri(4).T)),
        "multigrid with modes": preconditioners.Multigrid(np.c_[np.ones(144), side]).build(grid),
        "multigrid of a solid": preconditioners.Multigrid().build(grid, np.c_[side, np.arange(144) // 12][::2]),
    }
    return {name: (operator, operator @ np.ones(operator.shape[0])) for name, operator in built.items()}


def others(exact_matrix):
    return {
        "low rank": secant.LowRank([1, 2, 0, 1], 3, scale=2),
        "report": secant.check_rule("sr1", step="unit", sizes=[2]),
        "exact matrix": exact_matrix,
        "status": secant.Status.BREAKDOWN,
        "error": secant.FileFormatError("A.mtx, line 3: a cause"),
        # Pickled by name: functions in stored jobs, and base classes behind cloudpickle's copies of plugins.
        "by name": {
            name: value
            for name in secant.__all__
            if callable(value := getattr(secant, name)) and name not in ("hookimpl", "register", "unregister")
        },
    }
