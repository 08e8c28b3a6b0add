"""`make check-wheels`: installs each wheel of `dist/` in a clean environment, and runs `tests.txt` there.

Arguments choose among the checks.
"""

import shutil
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import inspection
import platforms
from build import WHEELS
from platforms import Python
from tools import ONE_BLAS_THREAD, PLUGINS, PYTEST, ROOT, WORK, built, conda, output, perform, run

#: For each place: its wheel, its Python, and the instruction sets that Secant may choose there.
PLACES: dict[str, tuple[str, Callable[[Path], Python], set[str]]] = {
    "x86-64": ("x86-64", partial(platforms.linux, "3.13"), {"avx2", "avx512"}),
    "free-threaded": ("free-threaded", partial(platforms.linux, "3.14t"), {"avx2", "avx512"}),
    "windows": ("windows", platforms.windows, {"avx2", "avx512"}),
    "no-avx2": ("x86-64", partial(platforms.emulated, "x86_64", "Nehalem", "3.12"), {"baseline"}),
    "aarch64": ("aarch64", partial(platforms.emulated, "aarch64", "neoverse-n1", "3.13"), {"neon"}),
}
NO_WARNINGS = ("--no-warn-script-location", "--root-user-action=ignore")


def install(python: Python, wheel: Path) -> None:
    """uv fetches the dependencies from outside, which is quick. The platform's own pip must accept the wheel."""
    platform = ["--python-platform", python.platform, "--python-version", python.version.removesuffix("t")]
    where = ["--python", python.command] if python.platform == "linux" else ["--target", python.packages, *platform]
    needs = ["--requirements", "pyproject.toml", "--group", "wheel-tests", "pip"]
    run("uv", "pip", "install", "--quiet", "--only-binary", ":all:", "--compile-bytecode", *where, *needs)
    run("uv", "pip", "install", "--quiet", "--no-deps", *where, *PLUGINS)
    run(python.command, "-m", "pip", "install", "--quiet", "--no-index", *NO_WARNINGS, wheel)


def try_wheel(place: str) -> str:
    """Returns the bits of `cg` there."""
    wheel, make, instruction_sets = PLACES[place]
    shutil.rmtree(WORK / place, ignore_errors=True)
    python = make(WORK / place)
    install(python, built(WHEELS[wheel].tags))
    chosen = output(python.command, "-c", "import secant; print(secant._native.instruction_set())").strip()
    if chosen not in instruction_sets:
        sys.exit(f"{place}: Secant chose the instruction set {chosen}")
    left_out = (f"--deselect={test}" for test in python.left_out)
    run(python.command, *PYTEST, "@wheels/tests.txt", *left_out, env=ONE_BLAS_THREAD)
    return output(python.command, "wheels/bits.py")


def lint_workflows() -> None:
    tools = conda(WORK / "actionlint", "actionlint", "shellcheck") / "bin"
    run(tools / "actionlint", "-shellcheck", tools / "shellcheck", *(ROOT / ".github/workflows").glob("*.yml"))


def main(names: list[str]) -> None:
    steps = {"workflows": lint_workflows, "symbols": inspection.main} | {p: partial(try_wheel, p) for p in PLACES}
    bits = {place: digests for place, digests in perform(steps, names).items() if digests}
    if len(set(bits.values())) > 1:
        sys.exit("cg's bits differ:\n" + "\n".join(f"== {place}\n{digests}" for place, digests in bits.items()))
    print(f"All passed. cg's bits were compared on: {', '.join(bits) or 'none'}")


if __name__ == "__main__":
    main(sys.argv[1:])
