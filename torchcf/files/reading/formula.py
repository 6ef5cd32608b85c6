"""A user's own expression for the K×Nt channel, in MATLAB's or NumPy's spelling. It is parsed, never evaluated."""

import cmath
import re
from collections.abc import Callable, Container
from typing import Any, NamedTuple, NoReturn

from torchcf.errors import InputError

ROWS_AND_COLUMNS = {"direct": ("K", "Nt"), "bs_irs": ("M", "Nt"), "irs_ue": ("K", "M")}
"""How each link stands in the channel h^H + v^H Φ G."""

_NUMBER = r"(?:\d+(?:\.(?![*/^'])\d*)?|\.\d+)(?:[eE][-+]?\d+)?[ij]?"
_TOKEN = re.compile(
    rf"{_NUMBER}|\.?'|\.(?:m?[TH]\b|(?:conj|conjugate|transpose|adjoint|t)\(\))|\*\*|\.?[*/^]|[A-Za-z_]\w*|\S"
)
_SUFFIXES = {"'": (True, True), ".'": (True, False), ".conj()": (False, True), ".conjugate()": (False, True)}
_SUFFIXES |= dict.fromkeys((".T", ".mT", ".t()", ".transpose()"), (True, False))
_SUFFIXES |= dict.fromkeys((".H", ".mH", ".adjoint()"), (True, True))
_FUNCTIONS = {"conj": (False, True), "conjugate": (False, True), "transpose": (True, False), "ctranspose": (True, True)}
_FUNCTIONS |= dict.fromkeys(("diag", "diagflat", "diag_embed"), (False, False))
_CONSTANTS = {"pi": cmath.pi, "j": 1j, "i": 1j}
_LONGEST, _DEEPEST = 500, 20
"""Limits on a formula's characters and levels of brackets. They keep the parser within Python's recursion limit."""

Scalars = Callable[[str], complex | None]
"""The value of a variable, if it is one number."""


class Factor(NamedTuple):
    """One matrix of a formula: `scale` times a variable, which may be transposed or conjugated."""

    name: str
    transposed: bool = False
    conjugated: bool = False
    scale: complex = 1
    diagonal: bool = False  # it stands in diag()
    radians: float = 0  # if not 0, the factor is exp(1j · radians · the variable)
    imaginary: tuple[str, int] | None = None  # the variable that holds its imaginary part, and that one's sign


Sum = list[list[Factor]]
"""Terms, each a product."""
Value = Sum | complex


class Formula(NamedTuple):
    """A parsed formula: the factor of each link, and that of the surface."""

    links: dict[str, Factor]  # by the names that torchcf has for them
    surface: Factor | None

    def scale(self, link: str) -> complex:
        """The number that multiplies the link's array. It is conjugated for h and v, as they are in h^H + v^H Φ G."""
        return self.links[link].scale if link == "bs_irs" else self.links[link].scale.conjugate()

    def needs_conjugate(self, link: str) -> bool:
        """Whether the stored array is the conjugate of torchcf's, whose formula conjugates h and v but not G."""
        return self.links[link].conjugated == (link == "bs_irs")

    def matrix(self, link: str) -> tuple[str, ...]:
        """The axes of one draw, as it is stored."""
        return ROWS_AND_COLUMNS[link][:: -1 if self.links[link].transposed else 1]


def parse_formula(text: str, scalars: Scalars = lambda _: None, names: Container[str] = ()) -> Formula:
    """Parse a formula such as hd' + hr'*diag(phi)*G.

    `scalars` gives the value of each variable that is one number. With one user and one antenna a link is one number
    too, so a formula that fails is tried again with every variable as a matrix. `names` are the file's variables, which
    tell the field sim.H from the conjugate transpose of sim.
    """
    try:
        return _formula(_Parser(text, scalars, names))
    except InputError as error:
        try:
            return _formula(_Parser(text, lambda _: None, names))
        except InputError:
            raise error from None


def _formula(parser: "_Parser") -> Formula:
    terms = parser.sum()
    if parser.tokens:
        parser.fail(f"has an unexpected {parser.tokens[-1]!r}")
    if not isinstance(terms, list):
        parser.fail("has no matrix")
    direct, reflected = ([term for term in terms if len(term) == count] for count in (1, 3))
    if len(direct) > 1 or len(reflected) > 1 or len(direct) + len(reflected) < len(terms):
        parser.fail(
            "must have one direct term, one product of three factors, or both, "
            "beside factors that are one number (see --key cascaded for two)"
        )
    links = {"direct": direct[0][0]} if direct else {}
    if not reflected:
        return Formula(links, None)
    links["irs_ue"], surface, links["bs_irs"] = reflected[0]
    if any(factor.diagonal or factor.radians for factor in links.values()):
        parser.fail("must have the surface, and nothing else, in diag() between the two hops")
    links["irs_ue"] = links["irs_ue"]._replace(scale=links["irs_ue"].scale * surface.scale)
    if surface.conjugated and surface.name != "theta":
        mend = f"write diag({surface.name}), or diag(conj(theta)) and use the result's theta"
        raise InputError(
            f"the formula conjugates {surface.name}, but the result's phi is what the surface applies: {mend}"
        )
    if surface.transposed and not surface.radians:
        parser.fail(f"transposes the surface {surface.name}, which has to stand as it is")
    return Formula(links, surface)


class _Parser:
    """Recursive descent. A part that holds no matrix is worked out as a number on the way."""

    def __init__(self, text: str, scalars: Scalars, names: Container[str]) -> None:
        self.text, self.scalars, self.names, self.depth = text, scalars, names, 0
        if not isinstance(text, str) or len(text) > _LONGEST:
            self.fail(f"must be a text of at most {_LONGEST} characters")
        text = re.sub(r"\b(np|numpy|torch|math)\.", "", re.sub(r"^\s*\w+\s*=|;\s*$", "", text).replace("’", "'"))
        self.tokens = _TOKEN.findall(text)[::-1]

    def fail(self, what: str) -> NoReturn:
        raise InputError(
            f"the formula {self.text!r:.200} {what}. Write one draw's K×Nt channel, as hd' + hr'*diag(phi)*G"
        )

    def take(self, *wanted: str) -> str | None:
        return self.tokens.pop() if self.tokens and self.tokens[-1] in wanted else None

    def sum(self) -> Value:
        total = self.product()
        while sign := self.take("+", "-"):
            more = _scaled(self.product(), 1 if sign == "+" else -1)
            if isinstance(total, list) and isinstance(more, list):
                if whole := _joined(total[-1], more[0]):
                    total = [*total[:-1], [whole], *more[1:]]
                    continue
                if sign == "-":
                    self.fail("has an unexpected '-': write + (-1)* if the path is meant to be negated")
                total = total + more
            elif isinstance(total, list) or isinstance(more, list):
                self.fail("adds a number to a matrix")
            else:
                total += more
        return total

    def product(self) -> Value:
        """A product. Each number in it scales the next matrix, or the last one if none follows."""
        terms: Sum | None = None
        scale, operator = complex(1), "*"
        while operator:
            factor = self.power()
            if not isinstance(factor, list):
                scale *= self.raised(factor, -1) if "/" in operator else factor
            elif "/" in operator:
                self.fail("divides by a matrix")
            elif terms is not None and (len(terms) > 1 or len(factor) > 1):
                self.fail("multiplies a sum: leave the precoder out")
            else:
                factor, scale = _scaled(factor, scale), 1
                terms = factor if terms is None else [terms[0] + factor[0]]
            operator = self.take("*", ".*", "@", "/", "./") or ""
        return scale if terms is None else _scaled(terms, scale, -1)

    def power(self) -> Value:
        self.depth += 1
        if self.depth > _DEEPEST:
            self.fail(f"is nested more than {_DEEPEST} deep")
        value = _scaled(self.power(), -1) if self.take("-") else self.factor()
        if self.take("^", ".^", "**"):
            value = self.raised(value, self.power())
        self.depth -= 1
        return value

    def raised(self, base: Value, exponent: Value) -> complex:
        if isinstance(base, list) or isinstance(exponent, list):
            self.fail("takes a root or a power of something that is not one number")
        try:
            return complex(base + 0.0) ** exponent
        except ArithmeticError:
            self.fail("divides by 0, or overflows")

    def factor(self) -> Value:
        value: Value
        if function := self.take(*_FUNCTIONS):
            value = _changed(self.bracket(), *_FUNCTIONS[function])
            if function.startswith("diag") and isinstance(value, list):
                value = [[factor._replace(diagonal=True, transposed=False) for factor in term] for term in value]
        elif self.take("sqrt"):
            value = self.raised(self.bracket(), 0.5)
        elif self.take("deg2rad", "radians"):
            value = _scaled(self.bracket(), cmath.pi / 180)
        elif self.take("exp"):
            value = self.exponential(self.bracket())
        elif self.tokens[-1:] == ["("]:
            value = self.bracket()
        elif self.take("["):
            value = self.concatenation()
        elif self.tokens and re.fullmatch(_NUMBER, self.tokens[-1]):
            value = complex(self.tokens.pop().replace("i", "j"))
        else:
            name = self.name()
            number = self.scalars(name)
            value = _CONSTANTS.get(name, [[Factor(name)]]) if number is None or name in _CONSTANTS else number
        while suffix := self.take(*_SUFFIXES):
            value = _changed(value, *_SUFFIXES[suffix])
        return value

    def concatenation(self) -> Sum:
        """[a b] or [a; b], as one variable of that name. [a'; b'] is [a b]'."""
        parts, below = [], set[bool]()
        while True:
            part = self.power()
            if not isinstance(part, list) or len(part) > 1 or len(part[0]) > 1 or "[" in part[0][0].name:
                self.fail("may join only variables in [ ]")
            parts.append(part[0][0])
            if self.take("]"):
                break
            below.add(self.take(",", ";") == ";")
        if len(below) > 1 or len({part._replace(name="") for part in parts}) > 1:
            self.fail("must join variables in one direction, and transpose or scale them all alike")
        separator = "; " if (True in below) != parts[0].transposed else " "
        return [[parts[0]._replace(name=f"[{separator.join(part.name for part in parts)}]")]]

    def exponential(self, value: Value) -> Value:
        if not isinstance(value, list):
            return self.raised(cmath.e, value)
        (angle, *more), *others = value
        if more or others or angle.scale.real or not angle.scale.imag or angle.radians:
            self.fail("can take exp() of a number, or of 1j times the surface's angles, alone")
        return [[Factor(angle.name, diagonal=angle.diagonal, radians=angle.scale.imag)]]

    def bracket(self) -> Value:
        if not self.take("("):
            self.fail("lacks a (")
        value = self.sum()
        if not self.take(")"):
            self.fail("lacks a )")
        return value

    def name(self) -> str:
        parts: list[str] = []
        while not parts or self.take("."):
            if not self.tokens or not self.tokens[-1].isidentifier():
                self.fail(f"has {repr(self.tokens[-1]) if self.tokens else 'nothing'} where a variable is due")
            parts.append(self.tokens.pop())
            if self.tokens and self.tokens[-1] in _SUFFIXES and ".".join(parts) + self.tokens[-1] in self.names:
                self.tokens[-1:] = self.tokens[-1][1:], "."
            if self.tokens[-1:] in (["("], ["["]):
                self.fail(f"indexes or calls {parts[-1]}: leave indices out, since a third axis is taken for the draws")
        name = ".".join(parts)
        while self.take("{"):
            index = self.tokens.pop() if self.tokens else ""
            if not index.isdecimal() or not self.take("}") or self.take("."):
                self.fail(
                    f"must end {name} with one cell's number, as {name}{{2}}, or take all cells: "
                    f"{name} has a row for each, and [{name}] joins them as MATLAB's [{name}{{:}}] does"
                )
            name += f"{{{index}}}"
        return name


def _scaled(value: Any, scale: complex, place: int = 0) -> Any:
    """A number, or each term at its first or its last factor, times `scale`."""
    if not isinstance(value, list):
        return value * scale
    return [[f._replace(scale=f.scale * scale) if i == place % len(t) else f for i, f in enumerate(t)] for t in value]


def _joined(first: list[Factor], second: list[Factor]) -> Factor | None:
    """real ± 1j*imag as one factor, if that is what two terms are."""
    if len(first) > 1 or len(second) > 1 or first[0].imaginary or second[0].imaginary:
        return None
    real, imaginary = sorted((*first, *second), key=lambda factor: abs(complex(factor.scale).imag))
    same_form = real._replace(name="", scale=1) == imaginary._replace(name="", scale=1)
    for sign in (1, -1):
        if same_form and cmath.isclose(imaginary.scale, sign * 1j * real.scale):
            return real._replace(imaginary=(imaginary.name, -sign if real.conjugated else sign))
    return None


def _changed(value: Value, transposed: bool, conjugated: bool) -> Value:
    """Every term transposed, which turns its product round, or conjugated, or both."""

    def one(factor: Factor) -> Factor:
        turned = factor.transposed != transposed and not factor.diagonal
        if not conjugated:
            return factor._replace(transposed=turned)
        other = {"radians": -factor.radians} if factor.radians else {"conjugated": not factor.conjugated}
        return factor._replace(transposed=turned, scale=factor.scale.conjugate(), **other)

    if not isinstance(value, list):
        return value.conjugate() if conjugated else value
    return [[one(factor) for factor in term[:: -1 if transposed else 1]] for term in value]
