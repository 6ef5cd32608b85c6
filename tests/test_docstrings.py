"""Every public name documents itself, and the manual's tables of fields come from those docstrings."""

import inspect
import re

import pytest

import torchcf
from eval import fields
from tests.support import ROOT

NAMES = sorted(set(torchcf.__all__) - {"__version__"})


def ours(thing):
    return getattr(thing, "__module__", "").startswith("torchcf")


def documented():
    """Each public function and class, and the public methods that the reference shows, with its docstring."""
    shown = dict(re.findall(r'^        "(\w+)": "([\w, ]+)",$', (ROOT / "docs/conf.py").read_text("utf-8"), re.M))
    for name in NAMES:
        yield name, (thing := getattr(torchcf, name))
        for member in {*shown.get(name, "").split(", "), "forward"} if inspect.isclass(thing) else ():
            if inspect.isroutine(method := getattr(thing, member, None)) and ours(method):
                yield f"{name}.{member}", method


DOCUMENTED = pytest.mark.parametrize("thing", [pytest.param(thing, id=name) for name, thing in sorted(documented())])


@DOCUMENTED
def test_the_first_line_is_a_sentence(thing):
    assert re.fullmatch(r"\S.{15,}\.", thing.__doc__.splitlines()[0])


@DOCUMENTED
def test_every_argument_is_described(thing):
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return
    # A class may leave the options that it inherits to the docstrings of its bases, which its page shows too.
    owners = filter(ours, thing.__mro__) if inspect.isclass(thing) else [thing]
    described = {name for owner in owners for name in fields.described(owner)}
    signature = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing)
    assert set(signature.parameters) - {"self", "args", "kwargs"} <= described


@DOCUMENTED
def test_a_function_describes_its_result(thing):
    returns = not inspect.isclass(thing) and inspect.signature(thing).return_annotation not in (None, "None")
    assert not returns or "Returns:" in thing.__doc__


@DOCUMENTED
def test_what_raises_says_so(thing):
    parts = [vars(thing).get(name) for name in ("__init__", "__post_init__")] if inspect.isclass(thing) else [thing]
    written = [part for part in parts if part and part.__code__.co_filename.endswith(".py")]
    raises = any(re.search(r"raise (Input|unknown)|check\w*\(", inspect.getsource(part)) for part in written)
    assert not raises or "Raises:" in thing.__doc__


@pytest.mark.parametrize("page", fields.PAGES)
def test_the_tables_of_fields_are_those_of_the_code(page):
    assert fields.table_of(fields.PAGES[page]) in (ROOT / "docs" / page).read_text("utf-8"), "run python -m eval.fields"
