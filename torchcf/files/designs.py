"""Precoders and reflection coefficients that another program designed, in the forms in which people store them."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchcf.errors import InputError
from torchcf.files.arrays import ArrayFile
from torchcf.files.reading.formula import Factor
from torchcf.files.reading.layout import Order, arranged, fitting, locate, missing, parse_order, unstacked
from torchcf.files.reading.stacks import Stated
from torchcf.files.reading.wiring import as_blocks, diagonal_of, matrices_of
from torchcf.model.arguments import as_tensor
from torchcf.model.audit import TOLERANCE
from torchcf.model.channels import Channels
from torchcf.model.surfaces import Passive, Surface

NAMES = ["w", "theta", "phi"]

_SIDES = [("_r", "_t"), ("r", "t"), ("_reflect", "_transmit"), ("_ref", "_tra")]
"""How the names of a STAR surface's reflection and transmission coefficients usually end."""
_MOST_ORDERS = 24
"""Most axis orders of `w` that are scored to find a hint. Four axes have this many."""
_MOST_RADIANS = 4 * math.pi
"""Largest angle taken for radians. Unwrapped ones stay within two turns, so larger ones are degrees."""


class Coefficients(NamedTuple):
    """A surface's coefficients φ, with the variable `key` that held them and the `source` that it was taken for."""

    phi: Tensor | None
    source: str = ""  # "theta", "phi" or "formula": what the file's variable was taken for
    key: str = ""


@dataclass
class DesignFile:
    """A file with a design for `channels`.

    Attributes:
        keys: other names for w, theta and phi; and `axes`, their orders.
        formula: the surface in the user's formula. It says what that variable is, unless torchcf wrote the file.
        stated: the sizes that the channels were read with.
        sources: the variables that were read so far, with their axes.
        stored_draws: the draws of the design, if `channels` are only the first of them.
    """

    file: ArrayFile
    channels: Channels
    keys: Mapping[str, str] = field(default_factory=dict)
    axes: Mapping[str, str] = field(default_factory=dict)
    formula: Factor | None = None
    stated: Stated = field(default_factory=lambda: Stated({}))
    sources: list[str] = field(default_factory=list)
    stored_draws: int | None = None
    _unchosen: dict[str, dict[str, Callable[[], NDArray[Any]]]] = field(default_factory=dict)

    def or_first_of(self, draws: int) -> "DesignFile":
        """This design as one for all `draws` of the channels' file, if its precoders have that many."""
        try:
            with warnings.catch_warnings(action="ignore"):
                replace(self, stored_draws=draws, sources=[]).precoders()
        except InputError:
            return self
        return replace(self, stored_draws=draws)

    def precoders(self) -> Tensor:
        """The precoders `w` in √W, shaped as in a result."""
        if "w" not in (
            found := locate(self.file, NAMES, {name: key for name, key in self.keys.items() if name == "w"})
        ):
            raise missing(self.file, "w")
        wanted = ("S", "F", "B", "K", "D", "Nt") if self.channels.wide else ("S", "B", "K", "Nt")
        # Outside torchcf a precoder is a column, and the antennas of all BSs may be stacked.
        columns = [axis for axis in ("Nt", "D", "K", "B", "F") if axis in wanted]
        stacked = ["B*Nt", *(axis for axis in columns[1:] if axis != "B")]
        return self._for_every_draw("w", self._ordered(found["w"], self.axes.get("w"), "w", wanted, [columns, stacked]))

    def other_precoders(self) -> Iterator[tuple[str, Tensor]]:
        """Each other axis order that fits the stored `w`, with the precoders that it gives."""
        for order, array in self._unchosen.get("w", {}).items():
            yield order, self._for_every_draw("w", array())

    def coefficients(self, surface: Surface) -> Coefficients:
        """φ from the formula's variable, from `phi`, or from `theta`, which is its conjugate."""
        sides = self._sides() if self.channels.side is not None and len(surface.shape(self.channels)) == 2 else None
        if (variable := sides or self._surface_variable()) is None:
            self._check_absence(surface)
            return Coefficients(None)
        role, *parts = variable
        key = " and ".join(parts)
        if not self.channels.sizes.elements:
            raise InputError(f"{self.file.path} has a {key}, but the channels have no IRS")
        surface.check(self.channels)
        said = next((self.axes[name] for name in (role, "phi", "theta") if name in self.axes), None)
        formula = self.formula if role == "formula" else None
        # Only a complex vector called theta is torchcf's conjugate. Angles or a matrix Θ are φ, as in the literature.
        other_form = role if role in self.keys or formula else "phi"

        shape = surface.shape(self.channels)
        if sides:
            values, plain = (
                np.stack(np.broadcast_arrays(*(self._values(x, said, Passive())[0] for x in parts)), 1),
                False,
            )
        else:
            values, plain = self._values(key, said, surface)
        radians = formula.radians if formula and formula.radians else 0
        if radians and np.iscomplexobj(values) and values.imag.any():
            raise InputError(f"the formula has {key} as angles, but in {self.file.path} it is complex: leave exp() out")
        if not radians and values.ndim == 2 and not surface.amplifies and _holds_angles(key, values):
            radians, role = -1 if other_form == "theta" or (formula and formula.conjugated) else 1, other_form
            warnings.warn(f"{key} is real, so it holds angles: phi is exp({radians}j·{key})", stacklevel=2)
        if radians:
            phi = self._for_every_draw(key, np.exp(1j * radians * values.real.astype(float)))
            phi = surface.coefficients(surface.start(phi)).to(phi) if phi.ndim == 2 and len(shape) == 1 else phi
        else:
            role = role if plain else other_form
            phi = self._for_every_draw(key, values)
            phi = phi.conj_physical() if role == "theta" or (formula and formula.conjugated) else phi
        if len(shape) == 3 and phi.ndim == 2:
            phi = phi.unflatten(1, shape[:2]).diag_embed()
        return Coefficients(phi, role, key)

    def _sides(self) -> tuple[str, str, str] | None:
        """The role and the two variables of a STAR surface whose sides are stored apart, the reflecting one first."""
        for role in NAMES[1:]:
            if len(names := self.keys.get(role, "").split(",")) == 2:
                first, second = (locate(self.file, NAMES, {role: name.strip()}).get(role) for name in names)
                return (role, first, second) if first and second else None
        if self._surface_variable():
            return None
        stems = [("formula", self.formula.name)] if self.formula else []
        for (role, stem), endings in itertools.product([*stems, ("phi", "phi"), ("phi", "theta")], _SIDES):
            first, second = (self.file.find(stem + ending, in_structs=True) for ending in endings)
            if first and second:
                return role, first, second
        return None

    def _check_absence(self, surface: Surface) -> None:
        """Refuse a design with no coefficients where it cannot be meant as one without the IRS."""
        if self.file.version or not self.channels.sizes.elements or self.keys.keys() & NAMES[1:]:
            return
        if self._sides():
            raise InputError(f"{self.file.path} holds the two sides of a STAR surface: add --surface star")
        if not isinstance(surface, Passive) or not self.channels.direct.any():
            raise missing(
                self.file,
                "phi",
                "for a design without the IRS, say --key phi=none; for the two sides of a STAR surface, "
                "--key phi=REFLECTED,TRANSMITTED; otherwise ",
            )

    def _surface_variable(self) -> tuple[str, str] | None:
        """What the surface's variable is taken for ("formula", "theta" or "phi"), and its name in the file."""
        file, formula = self.file, None if self.file.version else self.formula
        found = locate(file, NAMES, {"theta": file.bare[0]} if file.bare and not self.keys else self.keys)
        named = [name for name in NAMES[1:] if name in self.keys and name in found]
        if formula:
            own = formula.name.rpartition(".")[2].lower()
            for name in named:  # --key phi=… is believed, unless the formula says that those are angles.
                if name == own or (found[name].lower() == own and (name == "theta" or formula.radians)):
                    return "formula", found[name]
            key = file.bare[0] if file.bare and not self.keys else file.find(formula.name, in_structs=True)
            if key and not self.keys.keys() & NAMES[1:]:
                return "formula", key
        if not (present := named or [name for name in NAMES[1:] if name in found]):
            return None
        if len(present) == 2 and not named and file.shapes.get(found["theta"]) == file.shapes.get(found["phi"]):
            theta, phi = (file.read(found[name]) for name in present)
            if np.iscomplexobj(phi) and not np.allclose(theta.conj(), phi, TOLERANCE, TOLERANCE):
                mend = f"choose one, as in --key phi={found['phi']}"
                raise InputError(f"theta in {file.path} is not the conjugate of its phi: {mend}")
        return present[0], found[present[0]]

    def _values(self, key: str, said: str | None, surface: Surface) -> tuple[NDArray[Any], bool]:
        """The stored coefficients, draws first and shaped for `surface`, and whether they were stored as vectors."""
        draws, elements = self.stored_draws or len(self.channels), self.channels.sizes.elements
        shape = surface.shape(self.channels)
        array, draws_last = self.file.read(key), self.file.variables[key].matlab and not self.file.version
        if len(shape) == 2:
            return self._ordered(key, said, "phi", ("S", "R", "M"), [["M", "R"]]), False
        vectors = fitting(array.shape, [("S", "M"), ("M", "S"), ("M",)], {"S": draws, "M": elements})
        wiring = shape[1] if len(shape) == 3 else None
        if (matrices := matrices_of(key, array, said, draws, elements, wiring, draws_last)) is not None:
            if len(shape) == 3 and not (
                vectors and said is None and array.ndim == 2 and draws > 1 and not self.formula
            ):
                self.sources.append(f"{key} {array.shape}")
                return as_blocks(key, matrices, shape[1]), False
            if (diagonal := diagonal_of(matrices)) is not None:
                warnings.warn(f"{key} is a diagonal matrix: its diagonal is taken", stacklevel=3)
                self.sources.append(f"the diagonal of {key}")
                return diagonal, False
            if not vectors:
                mend = "add --surface beyond-diagonal or, to a curve, surface=beyond-diagonal"
                raise InputError(
                    f"{key} in {self.file.path} is a full matrix, which {surface.name} cannot apply: {mend}"
                )
        return self._ordered(
            key, said, "phi" if "phi" in self.keys or key.lower() == "phi" else "theta", ("S", "M"), []
        ), True

    def _ordered(self, key: str, said: str | None, name: str, wanted: Order, usual: list[list[str]]) -> NDArray[Any]:
        """The variable `key` with the axes `wanted`, from the order that the user `said` or the likeliest that fits.

        The documented order is tried first, and then the `usual` ones.
        """
        channels, array = self.channels, self.file.read(key)
        sizes = dict(zip(("S", "B", "K", "Nt", "M"), channels.sizes, strict=True))
        sizes |= {"F": channels.subcarriers, "D": channels.streams, "R": 2, "C": 2}
        sizes["S"] = self.stored_draws or sizes["S"]
        if name == "w" and not self.file.version and array.shape.count(total := sum(self.stated.antennas)) == 1:
            array = self.stated.filled(array, array.shape.index(total))
        if said is not None:
            order = tuple(token for token in parse_order(name, said, ",".join(wanted)) if token != "1")
            if "R" in unstacked(order) and "R" not in wanted:  # Several surfaces, of M elements each.
                sizes["R"] = array.shape[order.index("R")] if "R" in order[: array.ndim] else 1
                sizes["M"] //= sizes["R"]
            found = fitting(array.shape, [order, tuple(token for token in order if token != "S")], sizes)[:1]
        else:
            found = fitting(array.shape, _orders(wanted, usual, bool(self.file.version)), sizes)
        if not found:
            shown = ", ".join(f"{axis}={sizes[axis]}" for axis in wanted)
            which = f"its axes are given as {said}" if said else f"in no order is that ({','.join(wanted)})"
            raise InputError(
                f"the shapes do not match: {key} in {self.file.path} is {array.shape}, but {which}, with {shown}"
            )
        # An array of exactly the documented shape is taken to be in that order, unless K = Nt hides a transpose.
        if len(found) > 1 and (
            array.shape != tuple(sizes[axis] for axis in wanted) or len(wanted) == 2 or sizes["K"] == sizes["Nt"]
        ):
            choices = " or ".join(f"--axes {name}={','.join(layout.order)}" for layout in found[:4])
            warnings.warn(
                f"{key} fits several orders, and is read as ({','.join(found[0].order)}): say {choices}", stacklevel=3
            )
        self.sources.append(f"{key} ({','.join(found[0].order)})")
        self._unchosen[name] = {",".join(x.order): partial(arranged, array, x, wanted) for x in found[1:_MOST_ORDERS]}
        if "R" in wanted:
            return arranged(array, found[0], ("S", "M")).reshape(-1, 2, sizes["M"])
        return arranged(array, found[0], wanted)

    def _for_every_draw(self, name: str, array: NDArray[Any]) -> Tensor:
        x = as_tensor(name, array[: len(self.channels)].astype(np.complex128)).to(self.channels.direct)
        return x.expand(len(self.channels), *x.shape[1:])


def _orders(wanted: Order, usual: list[list[str]], documented_alone: bool) -> Iterable[Order]:
    """The axis orders that a design may have, the likeliest first. The draws come first or last, or are absent."""
    yield from (wanted, wanted[1:])
    if documented_alone:
        return
    shuffled = (order for axes in (wanted[1:], *usual[1:]) for order in itertools.permutations(axes))
    for axes in (*usual, *shuffled):
        yield from ((*axes, "S"), ("S", *axes), tuple(axes))


def _holds_angles(key: str, values: NDArray[Any]) -> bool:
    """Whether real values are phase angles. As coefficients they would all have one size, or be 0 for off."""
    if np.iscomplexobj(values):
        return False
    if (largest := abs(values).max()) > _MOST_RADIANS:
        raise InputError(f"{key} is real and reaches {largest:g}, like angles in degrees: store exp(1j·radians)")
    return bool(largest > 1 + TOLERANCE or len(np.unique(abs(values[values != 0]).round(4))) > 1)
