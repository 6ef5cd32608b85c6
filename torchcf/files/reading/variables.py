"""Which variable of a file holds which array or parameter of `Channels`."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchcf.errors import InputError
from torchcf.files.arrays import ArrayFile
from torchcf.files.keys import KEYS, PARAMETERS
from torchcf.files.reading.formula import Formula
from torchcf.files.reading.layout import locate, missing
from torchcf.model.channels import LINKS


def find_variables(
    file: ArrayFile, keys: dict[str, str], axes: dict[str, Any], formula: Formula | None
) -> dict[str, str]:
    """The variable that holds each array and parameter. It refuses links that do not make a network."""
    if formula:
        if both := keys.keys() & LINKS:
            raise InputError(f"the formula names the links: leave out --key {' and '.join(sorted(both))}")
        keys = dict.fromkeys(LINKS, "none") | {link: factor.name for link, factor in formula.links.items()} | keys
    elif len(file.variables) == 1 and file.bare and not keys:
        keys = {"direct": next(iter(file.variables))}
    found = locate(file, KEYS, keys)
    if "cascaded" in found and found.keys() & LINKS[1:]:
        if "cascaded" in keys:
            raise InputError("give the cascaded channel or the two hops bs_irs and irs_ue, not both")
        del found["cascaded"]
    if "bs_irs" in found and "irs_ue" not in found and "K" in str(axes.get("bs_irs", "")).upper():
        found["cascaded"], axes["cascaded"] = found.pop("bs_irs"), axes.pop("bs_irs")
    for name in LINKS[1:] if found.keys() & LINKS[1:] else ():
        if name not in found:
            raise missing(file, name, "if the other hop is cascaded with it, use --key cascaded=NAME; otherwise ")
    if "direct" not in found:
        if not found.keys() & {"bs_irs", "cascaded"}:
            raise missing(file, "direct", "write your channel as --formula, or ")
        if "direct" not in keys and (file.version or unused_matrices(file, found)):
            raise missing(file, "direct", "if there is no direct link, say --key direct=none; otherwise ")
    if "cascaded_estimate" in found and found.keys() & {f"{name}_estimate" for name in LINKS[1:]}:
        raise InputError("give cascaded_estimate or the estimates of the two hops, not both")
    # An estimate goes with its link, and those of the reflected path with either form of it.
    present = found.keys() | ({*LINKS[1:], "cascaded"} if found.keys() & {"bs_irs", "cascaded"} else set())
    return {name: key for name, key in found.items() if name.removesuffix("_estimate") in present}


def with_parts_joined(file: ArrayFile, formula: Formula) -> Formula:
    """The formula with one variable in the place of each real + 1j*imag."""
    links = {
        n: x._replace(name=file.join(x.name, *x.imaginary)) if x.imaginary else x for n, x in formula.links.items()
    }
    return formula._replace(links=links)


def read_parameters(file: ArrayFile, found: Mapping[str, str], given: dict[str, Any]) -> dict[str, Any]:
    """The powers, noise, weights and other parameters of `Channels`. Those that are `given` replace the file's."""
    others = {name: file.read(found[name]) for name in PARAMETERS if name in found and name not in given} | given
    for name in ("noise", *["power"] * ("antenna_power" not in others)):
        if name not in others:
            raise missing(file, name, f"give it with --{name}, or ")
    for name in others.keys() & {"streams", "realizations", "prelog"} - given.keys():
        others[name] = others[name].squeeze()
    if (
        "side" in others
        and file.variables[found["side"]].matlab
        and others["side"].shape[1:] == (1,)
        and not file.version
    ):
        others["side"] = others["side"][:, 0]
    return others


def holds_positions(file: ArrayFile, key: str) -> bool:
    """Whether a variable looks like coordinates, by its name and its shape."""
    shape = file.shapes[key]
    named = bool(re.search(r"pos|loc|coord|site|xy", key, re.I))
    return len(shape) == 2 and bool({2, 3} & set(shape)) and named and not np.iscomplexobj(file.read(key))


def unused_matrices(file: ArrayFile, used: Mapping[str, str]) -> list[str]:
    """The matrices that are not `used` and might be channels."""
    matrices = (key for key, shape in file.shapes.items() if key not in used.values() and sum(n > 1 for n in shape) > 1)
    return [key for key in matrices if not holds_positions(file, key)]
