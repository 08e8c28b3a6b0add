"""Quasi-Newton solvers for symmetric positive definite systems, on a Rust core."""

from secant import compat, gallery, mpi, plot, preconditioners, rules, steps
from secant._check_rule import Counterexample, RuleReport, check_rule
from secant._errors import ConvergenceWarning, FileFormatError, MemoryLimitError, PluginError, PluginWarning
from secant._files import read_matrix, read_vector, write_vector
from secant._lowrank import LowRank
from secant._methods import Preconditioner, Rule, StepPolicy
from secant._minimize import minimize
from secant._native import Line, State, Step, __version__
from secant._registry import hookimpl, register, unregister
from secant._result import Result, Status
from secant._solve import solve, solve_qp
from secant._solver import Solver

__all__ = [
    "ConvergenceWarning",
    "Counterexample",
    "FileFormatError",
    "Line",
    "LowRank",
    "MemoryLimitError",
    "PluginError",
    "PluginWarning",
    "Preconditioner",
    "Result",
    "Rule",
    "RuleReport",
    "Solver",
    "State",
    "Status",
    "Step",
    "StepPolicy",
    "__version__",
    "check_rule",
    "compat",
    "gallery",
    "hookimpl",
    "minimize",
    "mpi",
    "plot",
    "preconditioners",
    "read_matrix",
    "read_vector",
    "register",
    "rules",
    "solve",
    "solve_qp",
    "steps",
    "unregister",
    "write_vector",
]
