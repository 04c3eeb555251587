"""What is released: its names, and that each is documented."""

import inspect
import pkgutil
from pathlib import Path

import pytest

import mesolve as ms

MODULES = {"": ms, "gillespie.": ms.gillespie, "theory.": ms.theory}
PUBLIC = {prefix + name: getattr(m, name) for prefix, m in MODULES.items() for name in m.__all__}
PAGE = (Path(__file__).parents[1] / "docs" / "interface.md").read_text("utf-8")


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_an_example_and_is_listed(name):
    assert ">>>" in PUBLIC[name].__doc__
    assert f"`{name}" in PAGE
    if inspect.isclass(PUBLIC[name]):
        for member, value in inspect.getmembers(PUBLIC[name]):
            if member[0] != "_" and (inspect.isfunction(value) or isinstance(value, property)):
                assert inspect.getdoc(value), member


def test_every_other_module_is_private():
    found = pkgutil.walk_packages(ms.__path__, "mesolve.")
    assert {m.name for m in found if "._" not in m.name} == {"mesolve.gillespie", "mesolve.theory"}


def test_an_unknown_name():
    with pytest.raises(AttributeError, match="steady"):
        _ = ms.steady
