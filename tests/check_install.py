"""Installs Secant three ways, each in a clean environment outside the checkout, and uses it there.

Run it with `make check-install`. The git URL gets the last commit, not the working tree.
"""

import os
import re
import subprocess
import sys
import tempfile
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def run(*command, cwd=ROOT):
    # Sharing the checkout's build folder saves compiling the dependencies again.
    environment = {name: value for name, value in os.environ.items() if name != "VIRTUAL_ENV"}
    subprocess.run(
        list(map(str, command)), cwd=cwd, check=True, env=environment | {"CARGO_TARGET_DIR": str(ROOT / "target")}
    )


def use(source, folder):
    venv.create(folder, with_pip=True)
    run(folder / "bin/pip", "install", "-q", source, cwd=folder)
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    run(folder / "bin/python", "-W", "error", "-c", "\n".join(examples), cwd=folder)
    if "SECANT_DATA" in os.environ:
        run(
            folder / "bin/secant",
            "solve",
            Path(os.environ["SECANT_DATA"]).resolve() / "matrices/bcsstk17.mtx.gz",
            cwd=folder,
        )
    else:
        run(folder / "bin/secant", "demo", "--side", "20", cwd=folder)


def main(scratch):
    run("maturin", "build", "--release", "--locked", "--out", scratch)
    run("maturin", "sdist", "--out", scratch)
    (wheel,), (sdist,) = scratch.glob("*.whl"), scratch.glob("*.tar.gz")
    assert {"secant/py.typed", "secant/_native.pyi"} <= set(zipfile.ZipFile(wheel).namelist())
    if sys.platform == "linux":
        run("auditwheel", "show", wheel)
    for name, source in {"wheel": wheel, "sdist": sdist, "git": f"git+{ROOT.as_uri()}"}.items():
        print(f"== {name}", flush=True)
        use(source, scratch / name)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
