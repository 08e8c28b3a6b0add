"""What can be checked without running a wheel. For macOS it is all that is checked."""

import hashlib
import struct
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path

import lief
from build import WHEELS
from tools import built, run

#: Python finds the first, and threadpoolctl the second.
EXPORTS = {"_PyInit__native", "_secant_set_num_threads"}
#: The library ordinal of a symbol that is looked up in the whole process.
FLAT_LOOKUP = -2
CODE_DIRECTORY = bytes.fromhex("fade0c02")


def module(wheel: Path) -> bytes:
    with zipfile.ZipFile(wheel) as archive:
        return archive.read(next(name for name in archive.namelist() if name.endswith(".so")))


def is_signed(image: bytes, binary: lief.MachO.Binary) -> bool:
    """Whether each page has the SHA-256 that the signature lists. Apple's processors load nothing else."""
    if not binary.has_code_signature:
        return False
    start = image.index(CODE_DIRECTORY, binary.code_signature.data_offset)
    hashes, _, _, pages, end, size, _, _, shift = struct.unpack_from(">5I4B", image, start + 16)
    found = (hashlib.sha256(image[k << shift : min(k + 1 << shift, end)]).digest() for k in range(pages))
    return end == binary.code_signature.data_offset and b"".join(found) == image[start + hashes :][: pages * size]


def macos_faults(wheel: Path) -> Iterator[str]:
    image = module(wheel)
    binary = lief.MachO.parse(list(image)).at(0)
    major, minor, _ = binary.build_version.minos
    if not wheel.stem.endswith(f"macosx_{major}_{minor}_{binary.header.cpu_type.name.lower()}"):
        yield f"it is built for macOS {major}.{minor} on {binary.header.cpu_type.name}, which its tag does not say"
    for library in binary.libraries:
        if library.command != lief.MachO.LoadCommand.TYPE.ID_DYLIB and not library.name.startswith("/usr/lib/"):
            yield f"it needs {library.name}, which is no part of the system"
    for binding in binary.bindings:
        if binding.library_ordinal == FLAT_LOOKUP and not binding.symbol.name.lstrip("_").startswith("Py"):
            yield f"{binding.symbol.name} is neither the system's nor Python's"
    for name in EXPORTS - {symbol.name for symbol in binary.exported_symbols}:
        yield f"it does not export {name}"
    if not is_signed(image, binary):
        yield "its signature is missing or wrong"


def main() -> None:
    """maturin has checked the Linux wheels' symbols against manylinux. Here Python's must be in the stable ABI."""
    run("abi3audit", "--strict", *(built(wheel.tags) for wheel in WHEELS.values() if wheel.tags.startswith("abi3")))
    for wheel in (built(wheel.tags) for wheel in WHEELS.values() if "linux" in wheel.target):
        if "libgcc_s.so.1" not in lief.ELF.parse(list(module(wheel))).libraries:
            sys.exit(f"{wheel.name} has an unwinder of its own; see `build.system_unwinder`")
    if faults := list(macos_faults(built(WHEELS["macos"].tags))):
        sys.exit(f"the wheel for macOS: {'; '.join(faults)}")
