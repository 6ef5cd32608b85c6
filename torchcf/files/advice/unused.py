"""Variables that were not used, and what each could be. Advice is given only where the shapes show that it works."""

import itertools
import math
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from difflib import get_close_matches

import numpy as np

from torchcf.errors import InputError
from torchcf.files.arrays import ArrayFile
from torchcf.files.keys import KEYS
from torchcf.files.reading.layout import Order, Reading, orders, readings
from torchcf.files.reading.uncertainty import error_layouts, spelled
from torchcf.files.reading.variables import unused_matrices
from torchcf.model.channels import LINKS
from torchcf.no_effect import warn_of_no_effect

_OTHER_NAMES = {"omega": "weights", "mask": "served"}
_BY_NAME = ("served", "weights", "side", "streams", "antenna_power")
_MOST_TRIED = 12
"""Most unused matrices that are tried as links. They are tried in pairs, and a saved workspace may hold hundreds."""


def warn_of_unused(
    file: ArrayFile, found: Mapping[str, str], reading: Reading, sizes: Mapping[str, int], by_formula: bool
) -> None:
    """Warn of each unused variable that could have a role. A misnamed mask would otherwise be lost in silence."""
    lacks_irs = not by_formula and not found.keys() & {"bs_irs", "cascaded"}
    absent = [name for name in _BY_NAME if name not in found] + list(LINKS[1:]) * lacks_irs
    matrices = unused_matrices(file, found)[:_MOST_TRIED] if "direct" in reading else []
    offers = _Offers(file, found, reading, sizes, matrices)
    for key in (key for key, shape in file.shapes.items() if key not in found.values() and all(shape)):
        mend = ""
        if key in matrices:
            with suppress(InputError):
                mend = offers.mask(key) or offers.estimate(key) or offers.error(key)
                mend = mend or (offers.cascaded(key) or offers.hops(key) if lacks_irs else "")
        short = key.rpartition(".")[2].lower()
        if not mend and (near := get_close_matches(_OTHER_NAMES.get(short, short), absent, n=1, cutoff=0.8)):
            mend = f"if it is meant as {near[0]}, add --key {near[0]}={key}"
        if mend:
            warnings.warn(f"{key!r} in {file.path} is not used: {mend}", stacklevel=4)


def warn_of_idle_flags(
    keys: Mapping[str, str], axes: Mapping[str, object], found: Mapping[str, str], given: Collection[str]
) -> None:
    """Warn of a key or of axes for an array that is not read."""
    named = {"--key": [name for name, key in keys.items() if key.lower() != "none"], "--axes": list(axes)}
    warn_of_no_effect(
        {
            f"{flag} {name}": f"{name} is given in its place" if name in given else f"no {name} is read"
            for flag, names in named.items()
            for name in names
            if name in KEYS and (name in given or not found.keys() & {name, f"{name}_estimate"})
        }
    )


class _Offers:
    """Each method gives the advice for one role, or nothing if the variable cannot have that role."""

    def __init__(
        self, file: ArrayFile, found: Mapping[str, str], reading: Reading, sizes: Mapping[str, int], matrices: list[str]
    ) -> None:
        self.file, self.found, self.reading, self.sizes, self.matrices = file, found, reading, sizes, matrices

    def _fitting(self, keys: Mapping[str, str], options: Mapping[str, list[Order]]) -> list[Reading]:
        """The readings in which the further arrays `keys` fit beside those already read.

        An array that is already read keeps its order, unless `options` lists others for it.
        """
        present = {name: [layout.order] for name, layout in self.reading.items()}
        known = {} if "direct" in options else {axis: self.sizes[axis] for axis in ("B", "K", "Nr", "Nt")}
        return readings(self.file, {**self.found, **keys}, present | dict(options), known)

    def _is_mask(self, key: str) -> bool:
        shape = self.file.shapes[key]
        return (
            len(shape) <= 3
            and math.prod(shape) <= math.prod(self.sizes.values())
            and bool(np.isin(self.file.read(key), (0, 1)).all())
        )

    def mask(self, key: str) -> str:
        if "served" in self.found or not self._is_mask(key):
            return ""
        masks = {"served": orders("B,K | S,B,K | B,K,S | K,B | S,K,B | K,B,S")}
        if fits := self._fitting({"served": key}, masks):
            order = fits[0]["served"].order
            return f"if it says which BS serves whom, add --key served={key}" + f" --axes served={','.join(order)}" * (
                order not in orders("B,K | S,B,K")
            )
        # The mask does not fit the channel as it was read. Its B and K may show that the channel has other axes.
        stacks = list(_orders(("S", "K", "B*Nt"), len(self.file.shapes[self.found["direct"]]), {"S"}))
        others = (
            self._fitting({"served": key}, {"served": orders("B,K | S,B,K"), "direct": stacks})
            if len(self.reading) == 1
            else []
        )
        choices = " or ".join(f"--key served={key} --axes direct={','.join(other['direct'].order)}" for other in others)
        return choices and f"if it says which BS serves whom, the channel has other axes: add {choices}"

    def _estimates(self) -> Iterator[tuple[str, str]]:
        for key, link in itertools.product(self.matrices, (*LINKS, "cascaded")):
            free = link in self.found and f"{link}_estimate" not in self.found
            if free and self._alike(key, self.found[link]) and not self._is_mask(key):
                yield key, link

    def _alike(self, key: str, other: str) -> bool:
        """Whether `key` could be an estimate of `other`: it has the same shape and kind of number, and is no copy."""
        if self.file.shapes[key] != self.file.shapes[other]:
            return False
        one, two = self.file.read(key), self.file.read(other)
        return np.iscomplexobj(one) == np.iscomplexobj(two) and not np.array_equal(one, two)

    def estimate(self, key: str) -> str:
        links = [link for other, link in self._estimates() if other == key]
        return f"if it is an estimate of {self.found[links[0]]}, add --key {links[0]}_estimate={key}" if links else ""

    def error(self, key: str) -> str:
        """An error needs an estimate, so this advice names one too."""
        layouts, estimate = error_layouts(self.file.shapes[key], self.sizes), ""
        if "estimate_error" in self.found or not layouts or self._is_mask(key):
            return ""
        if not any(name.endswith("_estimate") for name in self.found):
            if not (pair := next(self._estimates(), None)):
                return ""
            estimate = f"--key {pair[1]}_estimate={pair[0]} "
        flags = f"{estimate}--key estimate_error={key} --axes estimate_error={spelled(layouts[0])}"
        return f"if it is the estimate's error, add {flags}"

    def cascaded(self, key: str) -> str:
        shapes = list(_orders(("S", "B", "K", "M", "Nt"), len(self.file.shapes[key]), self._droppable()))
        fits = [
            x
            for x in self._fitting({"cascaded": key}, {"cascaded": shapes})
            if self._whole(x["cascaded"].sizes, "S", "B")
        ]
        flags = fits and f"--key cascaded={key} --axes cascaded={','.join(fits[0]['cascaded'].order)}"
        return f"it looks like a cascaded channel, diag(v_k^H) G. If it is, add {flags}" if flags else ""

    def hops(self, key: str) -> str:
        for other in (other for other in self.matrices if other != key and not self._is_mask(other)):
            options = {
                "bs_irs": list(_orders(("S", "B", "M", "Nt"), len(self.file.shapes[key]), self._droppable())),
                "irs_ue": list(_orders(("S", "K", "M"), len(self.file.shapes[other]), self._droppable())),
            }
            for fit in self._fitting({"bs_irs": key, "irs_ue": other}, options):
                if self._whole(fit["bs_irs"].sizes, "B"):
                    flags = f"--key bs_irs={key} --key irs_ue={other} "
                    flags += " ".join(f"--axes {name}={','.join(fit[name].order)}" for name in ("direct", *options))
                    return f"if it is meant as bs_irs, add {flags}, or name all links in --formula"
        return ""

    def _droppable(self) -> set[str]:
        """The axes that a stored array may lack: the draws, and those of size 1."""
        return {"S"} | {axis for axis, size in self.sizes.items() if size == 1}

    def _whole(self, sizes: Mapping[str, int], *axes: str) -> bool:
        """Whether an array has several elements, and the network's size on each of `axes`."""
        return sizes.get("M", 1) > 1 and all(sizes.get(axis, 1) == self.sizes[axis] for axis in axes)


def _orders(axes: Order, rank: int, droppable: set[str]) -> Iterator[Order]:
    """Every order of `rank` of the axes that leaves out only droppable ones, the documented one first."""
    return (order for order in itertools.permutations(axes, rank) if set(axes) - set(order) <= droppable)
