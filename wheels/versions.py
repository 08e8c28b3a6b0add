"""`make check-versions`: runs all the tests on the least and on the newest versions that `pyproject.toml` allows.

Arguments choose among the two.
"""

import shutil
import sys
import tomllib
from functools import partial

import platforms
from build import WHEELS
from tools import ONE_BLAS_THREAD, PLUGINS, PYTEST, ROOT, WORK, built, output, perform, run

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
DECLARED = [*PROJECT["dependencies"], *(need for extra in PROJECT["optional-dependencies"].values() for need in extra)]
#: The Python and the requirements at each end. The tests' own tools are the newest that suit these.
ENDS = {
    "least": (PROJECT["requires-python"].removeprefix(">="), [need.replace(">=", "==") for need in DECLARED]),
    "newest": ("3.15", DECLARED),
}


def check(end: str) -> None:
    version, needs = ENDS[end]
    shutil.rmtree(WORK / end, ignore_errors=True)
    python = platforms.linux(version, WORK / end).command
    install = ["uv", "pip", "install", "--quiet", "--python", python]
    run(*install, "--group", "tests", built(WHEELS["x86-64"].tags), *needs)
    run(*install, "--no-deps", *PLUGINS)
    names = tuple(f"{need.partition('>=')[0]}==" for need in DECLARED)
    installed = output("uv", "pip", "freeze", "--quiet", "--python", python).split()
    print(output(python, "--version").strip(), *(line for line in installed if line.startswith(names)), flush=True)
    run(python, *PYTEST, env=ONE_BLAS_THREAD)


if __name__ == "__main__":
    perform({end: partial(check, end) for end in ENDS}, sys.argv[1:])
