"""`make wheels`: builds every platform's wheel into `dist/`. Arguments choose among them."""

import os
import sys
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

from tools import CONDA_PLATFORMS, DIST, WORK, conda, mingw, perform, run

#: The latest release for which conda-forge has every part below.
RUST = "1.94.0"
#: conda-forge has no standard library for Windows' GNU target, so that one is built from `rust-src`.
RUST_PARTS = (
    "rust",
    "rust-src",
    "rust-std-x86_64-unknown-linux-gnu",
    "rust-std-aarch64-unknown-linux-gnu",
    "rust-std-aarch64-apple-darwin",
)
WINDOWS = "x86_64-pc-windows-gnu"
#: zig links against the symbols of glibc 2.17, whatever this machine has.
MANYLINUX = ("--zig", "--compatibility", "manylinux_2_17")


class Wheel(NamedTuple):
    #: Matches the tags in its name.
    tags: str
    target: str
    options: tuple[str, ...]


WHEELS = {
    "x86-64": Wheel("abi3-manylinux*_x86_64", "x86_64-unknown-linux-gnu", MANYLINUX),
    "free-threaded": Wheel("cp314t-manylinux*_x86_64", "x86_64-unknown-linux-gnu", (*MANYLINUX, "-i", "python3.14t")),
    "aarch64": Wheel("abi3-manylinux*_aarch64", "aarch64-unknown-linux-gnu", MANYLINUX),
    "windows": Wheel("abi3-win_amd64", WINDOWS, ("-Zbuild-std=std,panic_unwind",)),
    "macos": Wheel("abi3-macosx*_arm64", "aarch64-apple-darwin", ("--zig",)),
}


def prepare_windows(rust: Path) -> Mapping[str, object]:
    """Makes the two start-up objects that `-Zbuild-std` leaves out, and returns the variables that it needs."""
    mingw()
    unstable, folder = {"RUSTC_BOOTSTRAP": 1}, rust / "lib/rustlib" / WINDOWS / "lib"
    folder.mkdir(parents=True, exist_ok=True)
    for name in ("rsbegin", "rsend"):
        source, made = rust / f"lib/rustlib/src/rust/library/rtstartup/{name}.rs", folder / f"{name}.o"
        run(rust / "bin/rustc", "--target", WINDOWS, "--emit=obj", "-Awarnings", "-o", made, source, env=unstable)
    return unstable


def system_unwinder(target: str) -> list[str]:
    """Links to `libgcc_s`, in place of zig's own unwinder.

    Python before 3.14 ends a daemon thread by having `libgcc_s` unwind its stack. Rust's frames would pass that
    unwinder's state to the other one, and crash.
    """
    machine = target.partition("-")[0]
    libraries = conda(WORK / f"libgcc-{machine}", "libgcc", platform=CONDA_PLATFORMS[machine], alone=True) / "lib"
    return ["--", "-C", f"link-arg={libraries / 'libgcc_s.so.1'}"]


def build(wheel: Wheel) -> None:
    rust = conda(WORK / "rust", *(f"{part}={RUST}" for part in RUST_PARTS), alone=True)
    for stale in DIST.glob(f"secant-*-{wheel.tags}.whl"):
        stale.unlink()
    # Panic messages name their source files. This keeps the builder's home folder out of them.
    folders = {Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo")): "cargo", rust: "rust"}
    variables = {
        "PATH": f"{rust / 'bin'}{os.pathsep}{os.environ['PATH']}",
        "CARGO_TARGET_DIR": WORK / "cargo",
        "CARGO_ENCODED_RUSTFLAGS": "\x1f".join(f"--remap-path-prefix={old}={new}" for old, new in folders.items()),
        **(prepare_windows(rust) if wheel.target == WINDOWS else {}),
    }
    options = [*wheel.options, *(system_unwinder(wheel.target) if "linux" in wheel.target else [])]
    run("maturin", "build", "--release", "--locked", "--out", DIST, "--target", wheel.target, *options, env=variables)


if __name__ == "__main__":
    perform({name: partial(build, wheel) for name, wheel in WHEELS.items()}, sys.argv[1:])
