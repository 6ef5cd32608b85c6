"""The choice of one reading among those that fit a file's shapes. Where none is certain, the error offers flags."""

import itertools
import warnings
from collections.abc import Callable, Mapping

from torchcf.errors import InputError
from torchcf.files.arrays import ArrayFile
from torchcf.files.reading.formula import ROWS_AND_COLUMNS
from torchcf.files.reading.layout import Options, Order, Reading, flags, mismatch, orders, readings
from torchcf.model.channels import LINKS

_MOST_OFFERS = 4
"""A message offers at most this many readings, so that it stays readable."""
_GUESSES = (
    {"direct": "S,B,K,Nt | B,K,Nt", "bs_irs": "S,B,R,M,Nt", "irs_ue": "S,R,K,M"},
    {"direct": "S,B,K,Nt,C", "bs_irs": "S,B,M,Nt,C", "irs_ue": "S,K,M,C"},
)
"""Layouts with an axis of surfaces, and with an axis of real and imaginary parts."""


def settle(
    file: ArrayFile, keys: Mapping[str, str], options: Options, known: Mapping[str, int], stated: Mapping[str, int]
) -> Reading:
    """The reading of a file without a formula. If none or several fit, the error offers flags for the likely ones.

    Args:
        file: the variables.
        keys: the variable that holds each array.
        options: the orders that each array may have. Others are tried only if none of these fits.
        known: the sizes that the user stated, and those that vectors of powers or weights suggest.
        stated: the sizes that the user stated.
    """
    # If only a vector of powers or weights does not fit, the links are read without it, and `Channels` names it.
    found = readings(file, keys, options, known) or readings(file, keys, options, stated)
    if len(found) == 1 and (file.version or not _absurd(file, keys, found[0])):
        return found[0]
    likely = _likely(file, keys, options, stated) or (
        [] if found or file.version else _permuted(file, keys, options, stated)
    )
    if len(found) + len(likely) == 1:
        return [*found, *likely][0]
    offers = [*found, *(reading for reading in likely if reading not in found)][: len(found) + _MOST_OFFERS]
    choices = " or ".join(flags(offer, offers if len(offers) > 1 and found else None) for offer in offers)
    formula = "With one BS, --formula settles the axes and the conjugates at once"
    if not found:
        mend = f"Say which order it is: {choices}. {formula}" if offers else "See which variable holds which link"
        raise InputError(f"{mismatch(file, keys, options, stated)}. {mend}")
    shapes = ", ".join(f"{keys[name]} {file.shapes[keys[name]]}" for name in options)
    raise InputError(f"the shape of {shapes} in {file.path} is ambiguous: settle it with {choices}. {formula}")


def settle_draws(
    file: ArrayFile,
    keys: Mapping[str, str],
    options: Options,
    known: Mapping[str, int],
    stated: Mapping[str, int],
    suits: Callable[[Reading], bool],
    axes_given: bool,
) -> Reading:
    """The reading under a formula, which leaves open only where the draws are.

    They are in the usual place, unless only the other `suits` the file's powers and weights. Unless the user has given
    axes, the draws may also stand in the place of the users or of the antennas, in a network that has only one.
    """
    places = [{name: [choices[place]] for name, choices in options.items()} for place in (0, -1)]
    open_names = [
        name for name, choices in options.items() if len(choices) > 1 and name.removesuffix("_estimate") in LINKS
    ]
    trials = [dict(options) | {name: place[name] for name in open_names} for place in places]
    found = [
        reading
        for trial in trials
        for reading in readings(file, keys, trial, known) or readings(file, keys, trial, stated)
    ]
    found = found or readings(file, keys, options, stated)
    distinct = {str([layout.essence() for layout in reading.values()]): reading for reading in found[::-1]}
    found = [reading for reading in found if any(reading is kept for kept in distinct.values())]
    found = list(filter(suits, found)) or found[:1]
    vectors = [] if axes_given else list(filter(suits, _vectors_by_draw(file, keys, options, stated)))
    offers = " or ".join(map(flags, vectors[:_MOST_OFFERS]))
    if not found:
        if len(vectors) == 1:
            return vectors[0]
        mend = "The formula says how each matrix lies, so see that it has the right transposes"
        mend += f". If a matrix holds a vector for each draw, add {offers}" if vectors else ""
        raise InputError(f"{mismatch(file, keys, trials[0], stated)}. {mend}")
    if vectors:
        users, antennas = found[0]["irs_ue"].size("K"), found[0]["bs_irs"].size("Nt")
        told = f"the links are read with K = {users} and Nt = {antennas}, but a matrix may hold a vector for each draw"
        warnings.warn(f"{told}: if so, add {offers}; if not, add {flags(found[0])}", stacklevel=4)
    if len(found) > 1:
        read = ", ".join(f"{keys[name]} as ({','.join(found[0][name].order)})" for name in open_names) or "it"
        choices = " or ".join(flags(reading, found) for reading in found[:_MOST_OFFERS])
        warnings.warn(f"the draws may come first or last, and torchcf reads {read}: say {choices}", stacklevel=4)
    return found[0]


def _vectors_by_draw(
    file: ArrayFile, keys: Mapping[str, str], options: Options, stated: Mapping[str, int]
) -> list[Reading]:
    """Readings with one user, one antenna or both, in which every link has the same several draws."""
    if "bs_irs" not in options:  # Any lone matrix would fit, so there would be no evidence.
        return []
    found: list[Reading] = []
    links = [name for name in LINKS if name in options]
    for single, draws_last in itertools.product(({"K", "Nt"}, {"K"}, {"Nt"}), (True, False)):
        trial = dict(options)
        for name in links:
            kept = tuple(axis for axis in options[name][0] if axis not in (*single, "S"))
            trial[name] = [(*kept, "S") if draws_last else ("S", *kept)]
        for reading in readings(file, keys, trial, stated):
            essence = [layout.essence() for layout in reading.values()]
            is_new = all(essence != [layout.essence() for layout in other.values()] for other in found)
            has_matrix = any(len(file.shapes[keys[name]]) < 3 for name in links)
            if is_new and has_matrix and reading["bs_irs"].size("M") > 1 < min(reading[x].size("S") for x in links):
                found.append(reading)
    return found


def _permuted(file: ArrayFile, keys: Mapping[str, str], options: Options, stated: Mapping[str, int]) -> list[Reading]:
    """Readings in which links of the documented rank have their axes in any order."""
    trial = dict(options)
    for name in (name for name in LINKS if len(options.get(name, ())) > 1):
        ranked = [order for order in options[name] if len(order) == len(file.shapes[keys[name]])]
        trial[name] = [other for order in ranked[:1] for other in itertools.permutations(order)] or options[name]
    return readings(file, keys, trial, stated)


def _absurd(file: ArrayFile, keys: Mapping[str, str], reading: Reading) -> bool:
    """Whether a reading fits the shapes only by accident.

    That is so if it makes a surface of one element out of a plain matrix G, or if it takes first axes of one length for
    the BSs in two links and for the draws in the third.
    """
    if "bs_irs" not in reading or "direct" not in reading:
        return False
    direct, bs_irs, irs_ue = (reading[name] for name in LINKS)
    if len(file.shapes[keys["bs_irs"]]) == 2 and bs_irs.order[0] == "S" and bs_irs.size("M") == 1 < bs_irs.size("S"):
        return True
    return (
        direct.order[0] == bs_irs.order[0] == "B"
        and irs_ue.order == ("S", "K", "M")
        and 1 < irs_ue.size("S") == direct.size("B")
    )


def _likely(file: ArrayFile, keys: Mapping[str, str], options: Options, stated: Mapping[str, int]) -> list[Reading]:
    """Readings in common layouts: one BS, with any transposes and the draws first or last, and then `_GUESSES`."""
    found: list[Reading] = []
    links = [name for name in options if len(options[name]) > 1 and (name in LINKS or name == "cascaded")]
    matlab = any(file.variables[keys[name]].matlab for name in links)
    for last in (matlab, not matlab) if links else ():
        choices = {name: _one_station(name, len(file.shapes[keys[name]]), last) for name in links}
        for picked in itertools.product(*choices.values()):
            trial = dict(options) | {name: [order] for name, order in zip(choices, picked, strict=True)}
            found += [reading for reading in readings(file, keys, trial, stated) if reading not in found]
    for guess in _GUESSES:
        trial = dict(options) | {name: orders(guess[name]) for name in links if name in guess}
        found += [
            reading for reading in readings(file, keys, trial, stated) if reading not in found and trial != options
        ]
    return found


def _one_station(name: str, rank: int, draws_last: bool) -> list[Order]:
    """The orders that an array of this rank may have in a network with one BS."""
    axes = ROWS_AND_COLUMNS.get(name, ("M", "Nt", "K"))
    if rank not in (len(axes), len(axes) + 1):
        return []
    draws = ("S",) * (rank - len(axes))
    return [(*order, *draws) if draws_last else (*draws, *order) for order in itertools.permutations(axes)]
