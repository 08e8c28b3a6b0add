"""`python tests/released/record.py FOLDER` stores what the installed Secant writes, and the examples in its docs.

Run it once for each release, on that release's own build, with PyTorch. What it has stored is never changed.
"""

import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import samples
import scipy.io
import scipy.sparse as sp
import secant
import torch


def record(folder):
    (folder / "vectors").mkdir(parents=True)
    (folder / "examples").mkdir()
    root = Path(__file__).parents[2]
    for page in [root / "README.md", *root.glob("docs/**/*.md")]:
        if examples := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
            (folder / "examples" / f"{page.stem}.txt").write_text("\n".join(examples), encoding="utf-8")
    for name, vector in samples.vector_files():
        secant.write_vector(folder / "vectors" / name, vector)

    scipy.io.mmwrite(folder / "A.mtx", sp.coo_array(samples.A))
    printed = subprocess.check_output([sys.executable, "-m", "secant", "solve", "A.mtx", "--json"], cwd=folder)
    (folder / "solve.json").write_bytes(printed)

    results = samples.results()
    pickles = {
        "methods": [(method, repr(method)) for method in samples.methods()],
        "solvers": samples.solvers(),
        "results": {name: (result, result.to_dict(), np.copy(result.x)) for name, result in results.items()},
        "minimum": samples.minimum(),
        "hessian_updates": samples.hessian_updates(),
        "minimizers": samples.minimizers(),
        "operators": samples.operators(),
        "others": samples.others(secant.read_matrix(folder / "A.mtx", precision="exact")),
    }
    for name, value in pickles.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))

    samples.record_relaxation(folder / "relaxation.restart")

    x = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    optimizer, closure = samples.optimizer(x)
    for _ in range(3):
        optimizer.step(closure)
    saved = {"state": optimizer.state_dict(), "x": x.detach().clone(), "evaluations": optimizer.evaluations}
    optimizer.step(closure)
    torch.save(saved | {"next x": x.detach()}, folder / "optimizer.pt")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
