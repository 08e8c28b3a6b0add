"""Installs what building and trying the wheels needs, under `target/portable`. It runs on Debian or Ubuntu, x86-64."""

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

Result = TypeVar("Result")

ROOT = Path(__file__).resolve().parent.parent
DIST = ROOT / "dist"
WORK = ROOT / "target" / "portable"
CONDA_PLATFORMS = {"x86_64": "linux-64", "aarch64": "linux-aarch64"}
PLUGINS = sorted(project.parent for project in ROOT.glob("plugins/*/pyproject.toml"))
PYTEST = ("-m", "pytest", "-q", "-p", "no:cacheprovider", "-n", "auto", "--maxprocesses", "4", "--dist", "worksteal")
#: Idle BLAS threads spin, and would take the cores from the other tests.
ONE_BLAS_THREAD = {"OPENBLAS_NUM_THREADS": "1"}


def run(*command: object, cwd: Path = ROOT, env: Mapping[str, object] | None = None) -> None:
    subprocess.run(list(map(str, command)), cwd=cwd, env=_environment(env), check=True)


def output(*command: object, cwd: Path = ROOT, env: Mapping[str, object] | None = None) -> str:
    return subprocess.check_output(list(map(str, command)), cwd=cwd, env=_environment(env), text=True)


def _environment(added: Mapping[str, object] | None) -> dict[str, str]:
    # These would lead a tool back to the checkout's own environment.
    kept = {name: value for name, value in os.environ.items() if name not in ("VIRTUAL_ENV", "PYO3_PYTHON")}
    return kept | {name: str(value) for name, value in (added or {}).items()}


def conda(prefix: Path, *packages: str, platform: str = "linux-64", alone: bool = False) -> Path:
    """A conda-forge environment, which is kept for as long as its packages stay the same."""
    stamp, wanted = prefix / ".packages", " ".join(packages)
    if not stamp.exists() or stamp.read_text() != wanted:
        if not shutil.which("micromamba"):
            sys.exit("micromamba is needed, to install Rust and Python for other platforms; see docs/wheels.md")
        shutil.rmtree(prefix, ignore_errors=True)
        options = ["--channel", "conda-forge", "--override-channels", "--platform", platform, *["--no-deps"] * alone]
        run("micromamba", "create", "--quiet", "--yes", "--prefix", prefix, *options, *packages)
        stamp.write_text(wanted)
    return prefix


def debian(program: str, *packages: str) -> str:
    """The path of `program`, after installing these packages if it was missing."""
    if not shutil.which(program):
        apt = [*["sudo"] * (os.geteuid() != 0), "apt-get", "-qq"]
        run(*apt, "update")
        run(*apt, "install", "--no-install-recommends", *packages, env={"DEBIAN_FRONTEND": "noninteractive"})
    return shutil.which(program) or sys.exit(f"{' '.join(packages)} did not provide {program}")


def mingw() -> str:
    return debian("x86_64-w64-mingw32-gcc", "gcc-mingw-w64-x86-64")


def script(path: Path, *command: object) -> Path:
    """An executable that runs `command` with its own arguments added."""
    path.write_text(f'#!/bin/sh\nexec {shlex.join(map(str, command))} "$@"\n')
    path.chmod(0o755)
    return path


def built(pattern: str) -> Path:
    """The one wheel in `dist/` whose tags match."""
    found = list(DIST.glob(f"secant-*-{pattern}.whl"))
    if len(found) != 1:
        sys.exit(f"dist/ has {len(found)} wheels that match {pattern}; run `make wheels`")
    return found[0]


def perform(steps: Mapping[str, Callable[[], Result]], names: list[str]) -> dict[str, Result]:
    """Takes the steps that are named, or all. One that fails does not hold up the rest, but ends the program after."""
    if unknown := set(names) - set(steps):
        sys.exit(f"{', '.join(unknown)}: choose from {', '.join(steps)}")
    results = {}
    for name in names or steps:
        print(f"== {name}", flush=True)
        try:
            results[name] = steps[name]()
        except subprocess.CalledProcessError as error:
            print(error, flush=True)
    if failed := [name for name in names or steps if name not in results]:
        sys.exit(f"failed: {', '.join(failed)}")
    return results
