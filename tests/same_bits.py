"""`same_bits.py FILE`: whether this build gives the bits of another, for a change that should alter no result.

Run it first on the old build, which writes FILE, and then on the new one, which lists the solves that differ.
Factors and sketches depend on the processor, so the file holds for one machine only.
"""

import hashlib
import json
import sys
from pathlib import Path

import fields
import numpy as np
import scipy.sparse as sp
import secant
from secant import gallery, preconditioners
from support import ANY_STEP_RULES, DATA, RULES, quietly, real_matrix

PRECONDITIONERS = [None, *(getattr(preconditioners, name).name for name in preconditioners.__all__)]


def problems():
    """Each with its name, and the options that it needs."""
    yield from ((name, make(), {}) for name, make in fields.SCALAR.items())
    for dimension, cells in [(2, 20), (3, 8)]:
        A, points = fields.solid(dimension, cells)
        yield f"solid {dimension}", A, {}
        yield f"solid {dimension} with coordinates", A, {"coordinates": points}
    yield "dense", gallery.wishart(600, 0.1), {}
    yield "kernel", gallery.kernel(500), {}
    yield "float32", gallery.grid((60, 60)).astype(np.float32), {}
    yield "complex", gallery.grid((40, 40)) + 0.1j * (sp.eye_array(1600, k=1) - sp.eye_array(1600, k=-1)), {}
    for path in sorted(DATA.glob("matrices/*.mtx.gz")) if DATA else []:
        yield path.name, real_matrix(path.name.removesuffix(".mtx.gz")), {}


def solves():
    for name, A, options in problems():
        b = fields.consistent(A).astype(A.dtype)
        yield f"{name}, the default", (A, b), options
        for M in PRECONDITIONERS:
            if M != "nystrom" or len(b) < 5_000:
                yield f"{name}, M={M}", (A, b), options | {"M": M, "maxiter": 300}
                yield f"{name}, cg, M={M}", (A, b), options | {"rule": "cg", "M": M, "maxiter": 300}
    grid, other = gallery.grid((50, 50)), preconditioners.Cholesky(gallery.grid((50, 50), seed=1))
    columns = np.random.default_rng(0).standard_normal((2500, 19))
    for M in [*PRECONDITIONERS, other]:
        yield from ((f"columns, {rule}, M={M}", (grid, columns), {"rule": rule, "M": M}) for rule in ("auto", "cg"))
        for rule in RULES:
            for step in [None, *["unit", "wolfe"] * (rule in ANY_STEP_RULES)]:
                options = {"rule": rule, "step": step, "M": M, "maxiter": 60}
                yield f"{rule}, step={step}, M={M}", (grid, columns[:, 0]), options
    for rule in RULES:
        for precision in ("exact", 40):
            options = {"rule": rule, "M": "jacobi", "precision": precision}
            yield f"{rule}, precision={precision}", (gallery.rational(6), np.arange(6)), options


def digest(result):
    x = str(result.x).encode() if result.x.dtype == object else result.x.tobytes()
    bits = hashlib.sha256(x + result.history.tobytes()).hexdigest()[:16]
    return [bits, result.iterations, result.matvecs, result.rule, result.preconditioner, result.layout, result.message]


def main(path):
    now = {name: digest(quietly(*problem, **options)) for name, problem, options in solves()}
    if not path.exists():
        path.write_text(json.dumps(now))
        return print(f"recorded {len(now)} solves with {Path(secant.__file__).parent}")
    changed = {name: then for name, then in json.loads(path.read_text()).items() if now.get(name) != then}
    for name, then in changed.items():
        print(f"{name}\n  was {then}\n  is  {now.get(name)}")
    sys.exit(f"{len(changed)} of {len(now)} solves differ" if changed else print(f"all {len(now)} solves are the same"))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
