"""Arrays that MATLAB's syntax selects or builds from a file's variables: `sets{2}`, `[u1 u2]` and `[u1; u2]`."""

import re
import warnings

import numpy as np

from torchcf.errors import InputError, unknown
from torchcf.files.arrays import ArrayFile
from torchcf.files.formats.variable import Variable


def add_selection(file: ArrayFile, text: str) -> None:
    """If `text` is one of those expressions, give the file a variable of that name."""
    if text in file.variables:
        return
    if re.fullmatch(r"\[.*\w.*\]", text):
        variable = _concatenated(file, text)
    elif indexed := re.fullmatch(r"(.+)\{(\d{1,9})\}", text):
        cells = _operand(file, indexed[1]).cells
        if not 1 <= int(indexed[2]) <= len(cells):
            raise InputError(f"{file.path} has no {text}: {indexed[1]} has {len(cells)} cells, counted from 1")
        variable = cells[int(indexed[2]) - 1]
    else:
        return
    file.variables[text] = variable
    if not variable.problem:
        file.shapes[text] = variable.shape


def _operand(file: ArrayFile, name: str) -> Variable:
    """A variable that an expression names. It counts as used from now on."""
    add_selection(file, name)
    if not (key := file.find(name, in_structs=True)):
        raise unknown(f"variable of {file.path}", name, file.variables)
    file.shapes.pop(key, None)
    return file.variables[key]._replace(read=lambda: file.read(key))


def _listed(variable: Variable) -> list[Variable]:
    """The arrays that a variable stands for in brackets. There `ue.h` lists that field of every struct."""
    return [part for cell in variable.cells for part in _listed(cell)] or [variable]


def _concatenated(file: ArrayFile, text: str) -> Variable:
    """MATLAB's concatenation, except that matrices of one shape are taken to hold a vector for each draw."""
    names = re.findall(r"[^\s,;\[\]]+", text)
    operands, axis = [_operand(file, name) for name in names], 0 if ";" in text else 1
    parts = [part for operand in operands for part in _listed(operand)]
    arrays, matlab = [part.read() for part in parts], any(part.matlab for part in parts)
    shapes = {x.shape for x in arrays}
    try:
        if all(x.ndim == 1 for x in arrays):
            whole = np.stack(arrays, axis)
        elif len(shapes) == 1 < len(arrays) and arrays[0].ndim == 2 and min(arrays[0].shape) > 1:
            line = ("row", "column")[axis]
            told = f"each {line} of {' and '.join(names)} is taken for a draw of the vector that it has in {text}"
            warnings.warn(f"{told}. If they are blocks of one matrix, join them before you save them", stacklevel=2)
            by_draw = np.stack([np.moveaxis(x, axis, 0) for x in arrays], 1 + axis)
            whole = np.moveaxis(by_draw, 0, -1) if matlab else by_draw
        else:
            whole = np.concatenate(arrays, axis if matlab else axis - 2)  # Elsewhere any draws come first.
    except ValueError:
        raise InputError(f"the parts of {text} in {file.path} do not fit together: they are {sorted(shapes)}") from None
    return Variable(whole.shape, lambda: whole, matlab=matlab)
