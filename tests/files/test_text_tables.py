"""Tables that pandas and NumPy really write. Whatever is set aside is named, and nothing that could be data is."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.support import gaussian
from torchcf import InputError, load_channels

pytestmark = pytest.mark.usefixtures("cli")

COMPLEX = gaussian(3, 4).numpy().round(4)
MASK = np.array([[1, 0, 1, 1], [0, 1, 1, 0], [1, 1, 0, 1]])
TABLES = {
    "complex": COMPLEX,
    "real": COMPLEX.real,
    "column": COMPLEX.real[:, :1],
    "row": COMPLEX.real[:1],
    "mask": MASK,
    "small mask": MASK[:2, :2],
    "truths": MASK.astype(bool),
    "integers": 7 * MASK + 3,
}


def read(path="H.csv"):
    """The matrix, and all warnings as one text."""
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        channels = load_channels(path, axes={"direct": "K,Nt"}, power=1, noise=1)
    return channels.direct[0, 0].numpy(), "\n".join(str(x.message) for x in heard)


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("header", [True, False])
def test_pandas_labels_are_set_aside_aloud_or_doubted(table, index, header):
    for separator in ",;\t ":
        pd.DataFrame(TABLES[table]).to_csv("H.csv", index=index, header=header, sep=separator)
        matrix, said = read()
        assert bool(said) == (index or header), separator
        could_be_data = table in ("small mask", "integers") or table == ("column" if header else "row")
        if could_be_data and index != header:
            assert "pandas' numbering" in said and matrix.size > TABLES[table].size
        else:
            np.testing.assert_array_equal(matrix, TABLES[table], separator)


@pytest.mark.parametrize(
    "frame",
    [
        pd.Series(COMPLEX.real[:, 0]),
        pd.Series(COMPLEX[:, 0], name="h").rename_axis("user"),
        pd.DataFrame(COMPLEX).rename_axis("user"),
        pd.DataFrame(MASK, index=[10, 20, 40]).rename_axis("user"),
        pd.DataFrame(COMPLEX, index=list("abc"), columns=list("wxyz")),
        pd.DataFrame(COMPLEX, index=list("abc")).rename_axis("user"),
        pd.DataFrame(COMPLEX, index=pd.date_range("2024-01-01", periods=3)),
    ],
)
def test_series_and_named_indices_are_read(frame):
    frame.to_csv("H.csv")
    matrix, said = read()
    np.testing.assert_array_equal(matrix, frame.to_numpy().reshape(3, -1))
    assert "line 1" in said and "the first column" in said


@pytest.mark.parametrize("delimiter", [",", " "])
def test_numpys_header_names_real_and_imaginary_parts(delimiter):
    np.savetxt("H.csv", COMPLEX.view(float), delimiter=delimiter, header=",".join(f"h{n}_re,h{n}_im" for n in range(4)))
    matrix, said = read()
    np.testing.assert_array_equal(matrix, COMPLEX)
    assert "complex 3×4" in said


@pytest.mark.parametrize("form", ["%.4e", " %.4e %+.4ej" * 4, ["%.4f %+.4fj"] * 4, "%.4f + %.4fi  " * 4])
def test_numpys_complex_formats_are_read_without_a_word(form):
    values = COMPLEX.real + 1j * abs(COMPLEX.imag) if "+ " in form else COMPLEX
    np.savetxt("H.csv", values, fmt=form)
    matrix, said = read()
    np.testing.assert_allclose(matrix, values)
    assert not said


@pytest.mark.parametrize("missing", ["#N/A", "#REF!", "#NV", "#¡DIV/0!", "####", "NA", "NaN", "null", "-", "5%"])
@pytest.mark.parametrize("where", [np.s_[0], np.s_[:, 0], np.s_[0, 0], np.s_[1, 0], np.s_[0, :2]])
def test_a_missing_value_is_never_taken_for_a_label(missing, where):
    values = COMPLEX.real.copy()
    values[where] = np.nan
    pd.DataFrame(values).to_csv("H.csv", na_rep=missing, header=False, index=False)
    with pytest.raises(InputError, match=f"line {1 + np.isnan(values).any(1).argmax()}: '{missing}'"):
        read()


def test_empty_cells_are_refused_or_named():
    Path("H.csv").write_text(",,0.7\n0.1,0.2,0.3\n0.4,0.5,0.6")
    with pytest.raises(InputError, match="line 1"):
        read()
    pd.DataFrame([[0.1, 0.2, None], [None] * 3, [0.3, 0.4, None]]).to_csv("H.csv", header=False, index=False)
    said = read()[1]
    assert "empty cells of line 2" in said and "empty columns" in said


def test_one_column_of_decimal_commas_is_doubted():
    Path("H.csv").write_text("0,52\n-1,25\n3,5E-03\n")
    assert "decimal comma" in read()[1]


def test_a_line_may_be_of_any_length():
    np.savetxt("H.txt", row := gaussian(1, 6000).real.numpy())
    assert Path("H.txt").stat().st_size > 2**17
    np.testing.assert_array_equal(read("H.txt")[0], row)


def test_a_series_of_files_is_warned_of_once():
    for draw in range(5):
        pd.DataFrame(COMPLEX * (1 + draw)).to_csv(f"H{draw}.csv")
    assert read("H*.csv")[1].count("Set aside") == 1


FRAME = pd.DataFrame(COMPLEX.real)
LEVELS = pd.MultiIndex.from_tuples([(0, 0), (0, 1), (1, 0), (1, 1)])


@pytest.mark.parametrize(
    "write",
    [
        lambda: FRAME.set_axis([3, 5, 7]).rename_axis("user").add_prefix("a").to_csv("H.csv"),
        lambda: FRAME.set_axis([3, 5, 7]).to_csv("H.csv", header=False),
        lambda: FRAME.set_axis([0.0, 1.0, 2.0]).to_csv("H.csv", header=False),
        lambda: FRAME.set_axis(LEVELS[:3]).to_csv("H.csv", header=False),
        lambda: FRAME[:2].set_axis(LEVELS[:2]).to_csv("H.csv", header=False),
        lambda: FRAME.set_axis(LEVELS, axis=1).to_csv("H.csv", index=False),
        lambda: FRAME[[0, 2, 3]].to_csv("H.csv", index=False),
        lambda: pd.DataFrame(MASK, index=[3, 5, 7]).to_csv("H.csv", header=False),
        lambda: FRAME[2:].to_csv("H.csv", header=False),
        lambda: np.savetxt("H.csv", np.c_[1:4, COMPLEX.real]),
        lambda: np.savetxt("H.csv", COMPLEX.real[:, :2], header="3 2", comments=""),
    ],
)
def test_whole_numbers_in_front_of_the_data_are_doubted(write):
    write()
    assert "may be an index" in read()[1]


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("rest", [COMPLEX, COMPLEX.real])
def test_a_blocked_antenna_and_steering_vectors_are_not_doubted(first, rest):
    np.savetxt("H.csv", np.c_[[first] * 3, rest], fmt="%g")
    assert not read()[1]


@pytest.mark.parametrize("form", ["%g", "%.18e"])
def test_a_vector_of_weights_is_not_doubted(form):
    np.savetxt("H.csv", [2, 1, 0.5], fmt=form)
    assert not read()[1]


def test_real_and_imaginary_parts_are_paired_by_name_in_any_comment():
    h = COMPLEX[:, :2]
    np.savetxt("H.csv", np.c_[h.real, h.imag[:, ::-1]], header="h0_re h1_re h1_im h0_im\nmeasured in room 4")
    np.testing.assert_array_equal(read()[0], h)
