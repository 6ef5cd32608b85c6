"""An owner's own expression for the K×Nt channel, in MATLAB's or NumPy's spelling. It is parsed, never evaluated."""

import re
from collections.abc import Mapping
from typing import NamedTuple, NoReturn

from torchcf.errors import InputError

ROWS_AND_COLUMNS = {"direct": ("K", "Nt"), "bs_irs": ("M", "Nt"), "irs_ue": ("K", "M")}
"""How each link stands in the channel h^H + v^H Φ G."""

_TOKEN = re.compile(r"\.?'|\.(?:m?[TH]\b|(?:conj|conjugate|transpose|adjoint|t)\(\))|\.?\*|[A-Za-z_]\w*|\S")
_SUFFIXES = {"'": (True, True), ".'": (True, False), ".conj()": (False, True), ".conjugate()": (False, True)}
_SUFFIXES |= dict.fromkeys((".T", ".mT", ".t()", ".transpose()"), (True, False))
_SUFFIXES |= dict.fromkeys((".H", ".mH", ".adjoint()"), (True, True))
_FUNCTIONS = {"conj": (False, True), "conjugate": (False, True), "transpose": (True, False), "ctranspose": (True, True)}
_FUNCTIONS |= dict.fromkeys(("diag", "diagflat", "diag_embed"), (False, False))
_LONGEST = 500


class Factor(NamedTuple):
    name: str
    transposed: bool = False
    conjugated: bool = False


Sum = list[list[Factor]]
"""Terms, each a product."""


class Formula(NamedTuple):
    links: dict[str, Factor]  # by the names that torchcf has for them
    surface: Factor | None

    def needs_conjugate(self, link: str) -> bool:
        """Whether the stored array is the conjugate of torchcf's, whose formula conjugates h and v but not G."""
        return self.links[link].conjugated == (link == "bs_irs")

    def matrix(self, link: str) -> tuple[str, ...]:
        """The axes of one draw, as it is stored."""
        return ROWS_AND_COLUMNS[link][:: -1 if self.links[link].transposed else 1]


def parse_formula(text: str) -> Formula:
    parser = _Parser(text)
    terms = parser.sum()
    if parser.tokens:
        parser.fail(f"has an unexpected {parser.tokens[-1]!r}")
    direct, reflected = ([term for term in terms if len(term) == count] for count in (1, 3))
    if len(direct) > 1 or len(reflected) > 1 or len(direct) + len(reflected) < len(terms):
        parser.fail("must have one direct term, one product of three factors, or both (see --key cascaded for two)")
    links = {"direct": direct[0][0]} if direct else {}
    if not reflected:
        return Formula(links, None)
    links["irs_ue"], surface, links["bs_irs"] = reflected[0]
    if any(factor.name.startswith("diag ") for factor in links.values()):
        parser.fail("must have the surface, and nothing else, in diag() between the two hops")
    surface = surface._replace(name=surface.name.removeprefix("diag "))
    if surface.conjugated and surface.name != "theta":
        mend = f"write diag({surface.name}), or diag(conj(theta)) and use the result's theta"
        raise InputError(
            f"the formula conjugates {surface.name}, but the result's phi is what the surface applies: {mend}"
        )
    if surface.transposed:
        parser.fail(f"transposes the surface {surface.name}, which has to stand as it is")
    return Formula(links, surface)


def assumed_formula(keys: Mapping[str, str], axes: Mapping[str, tuple[str, ...]]) -> str:
    """torchcf's own reading of arrays that were named without a formula, in MATLAB's spelling."""

    def spelled(link: str) -> str:
        order = [axis for token in axes[link] for axis in token.split("*") if axis in ROWS_AND_COLUMNS[link]]
        turned = order == list(ROWS_AND_COLUMNS[link][::-1])
        forms = ("{}", "{}.'") if link == "bs_irs" else ("conj({})", "{}'")
        return forms[turned].format(keys[link])

    terms = [spelled("direct")] if "direct" in axes else []
    if "bs_irs" in axes:
        terms.append(f"{spelled('irs_ue')}*diag(phi)*{spelled('bs_irs')}")
    return " + ".join(terms) + (f" + Σ_m phi(m)·{keys['cascaded']}(m)" if "cascaded" in axes else "")


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        if not isinstance(text, str) or len(text) > _LONGEST:
            self.fail("must be a short text")
        text = re.sub(r"\b(np|numpy|torch)\.", "", re.sub(r"^\s*\w+\s*=|;\s*$", "", text).replace("’", "'"))
        text = re.sub(r"exp\(\s*1?[ij]\s*\*\s*\w+\s*\)", "phi", text)  # Phases given as angles.
        self.tokens = _TOKEN.findall(text)[::-1]

    def fail(self, what: str) -> NoReturn:
        raise InputError(
            f"the formula {self.text!r:.200} {what}. Write one draw's K×Nt channel, as hd' + hr'*diag(phi)*G"
        )

    def take(self, *wanted: str) -> str | None:
        return self.tokens.pop() if self.tokens and self.tokens[-1] in wanted else None

    def sum(self) -> Sum:
        terms = self.product()
        while self.take("+"):
            terms += self.product()
        return terms

    def product(self) -> Sum:
        terms = self.factor()
        while self.take("*", ".*", "@"):
            right = self.factor()
            if len(terms) > 1 or len(right) > 1:
                self.fail("multiplies a sum: leave the precoder out")
            terms = [terms[0] + right[0]]
        return terms

    def factor(self) -> Sum:
        if function := self.take(*_FUNCTIONS):
            terms = _changed(self.bracket(), *_FUNCTIONS[function])
            if function.startswith("diag"):
                terms = [[factor._replace(name=f"diag {factor.name}", transposed=False) for factor in t] for t in terms]
        elif self.tokens[-1:] == ["("]:
            terms = self.bracket()
        else:
            terms = [[Factor(self.name())]]
        while suffix := self.take(*_SUFFIXES):
            terms = _changed(terms, *_SUFFIXES[suffix])
        return terms

    def bracket(self) -> Sum:
        if not self.take("("):
            self.fail("lacks a (")
        terms = self.sum()
        if not self.take(")"):
            self.fail("lacks a )")
        return terms

    def name(self) -> str:
        if not self.tokens or not self.tokens[-1].isidentifier():
            self.fail(f"has {repr(self.tokens[-1]) if self.tokens else 'nothing'} where a variable is due")
        name = self.tokens.pop()
        if self.tokens[-1:] in (["("], ["["]):
            self.fail(f"indexes or calls {name}: leave indices out, since a third axis is taken for the draws")
        return f"{name}.{self.name()}" if self.take(".") else name


def _changed(terms: Sum, transposed: bool, conjugated: bool) -> Sum:
    """Every term transposed, which turns its product round, or conjugated, or both."""

    def one(factor: Factor) -> Factor:
        turned = factor.transposed != transposed and not factor.name.startswith("diag ")
        return Factor(factor.name, turned, factor.conjugated != conjugated)

    return [[one(factor) for factor in term[:: -1 if transposed else 1]] for term in terms]
