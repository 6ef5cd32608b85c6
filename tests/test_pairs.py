"""The quick suite leaves out no pair of options."""

import itertools
import math

import pytest

from tests.pairs import covering


@pytest.mark.parametrize("sizes", [(5, 3, 2), (2, 2, 2, 2, 2), (12, 4, 1, 3)])
def test_every_pair_meets_in_at_most_half_of_the_cases(sizes):
    cases = covering(sizes)
    for a, b in itertools.combinations(range(len(sizes)), 2):
        assert len({(case[a], case[b]) for case in cases}) == sizes[a] * sizes[b]
    assert len(cases) <= math.prod(sizes) / 2
