"""`help()` is enough for every public name, and the reference lists each."""

import importlib
import inspect
import re
from importlib.util import find_spec

import pytest
import secant
from support import ROOT

MODULES = ["", ".compat", ".gallery", ".mpi", ".plot", ".preconditioners", ".rules", ".steps"]
MODULES += [f".{name}" for name in ("ase", "jax", "torch") if find_spec(name)]
PUBLIC = {
    f"secant{module}.{name}": value
    for module in MODULES
    for name in importlib.import_module(f"secant{module}").__all__
    if inspect.isclass(value := getattr(importlib.import_module(f"secant{module}"), name)) or inspect.isfunction(value)
}


def parameters(value):
    try:
        return [name for name in inspect.signature(value).parameters if name != "self" and not name.startswith("_")]
    except (TypeError, ValueError):
        return []


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_gives_the_parameters_and_the_result(name):
    value = PUBLIC[name]
    text = inspect.cleandoc(value.__doc__)
    # A dataclass without a docstring is given its signature.
    assert not text.startswith(f"{value.__name__}(")
    if value is not secant.Status:
        assert set(parameters(value)) <= set(re.findall(r"^    (\w+): ", text, re.MULTILINE))
    if inspect.isfunction(value) and inspect.signature(value).return_annotation is not None:
        assert "\nReturns:\n" in text


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if inspect.isclass(value)])
def test_every_method_and_property_has_a_docstring_that_names_its_parameters(name):
    bases = [base for base in PUBLIC[name].__mro__ if base.__module__.split(".")[0] == "secant"]
    for key, member in (item for base in bases for item in vars(base).items() if not item[0].startswith("_")):
        if inspect.isroutine(member) or inspect.isdatadescriptor(member):
            assert member.__doc__, key
            assert all(re.search(rf"\b{each}\b", member.__doc__) for each in parameters(member)), key


def test_the_reference_lists_every_public_name():
    pages = (ROOT / "docs/reference").glob("*.md")
    listed = re.findall(r"^::: (\S+)", "".join(page.read_text(encoding="utf-8") for page in pages), re.MULTILINE)
    assert [name for name in PUBLIC if name not in listed and name.rpartition(".")[0] not in listed] == []
