"""Parametrization that covers every pair of options, and every combination under `pytest --all`.

Most faults need only two options to meet. So `make test` runs a few cases in which each value of an option meets each
value of every other, and `make test-all` runs the full product.
"""

import itertools

import pytest


def covering(sizes, strength=2):
    """Tuples of indices, in which all values of any `strength` options meet at least once. The choice is greedy."""
    groups = list(itertools.combinations(range(len(sizes)), min(strength, len(sizes))))
    meetings = {
        case: {(group, tuple(case[option] for option in group)) for group in groups}
        for case in itertools.product(*map(range, sizes))
    }
    unmet, chosen = set().union(*meetings.values()), set()
    uses = [[0] * size for size in sizes]
    while unmet:
        # Ties go to the case with the least used values, so that no value takes all the spare places.
        best = max(meetings, key=lambda case: (len(meetings[case] & unmet), -sum(map(list.__getitem__, uses, case))))
        unmet -= meetings[best]
        chosen.add(best)
        for counts, index in zip(uses, best, strict=True):
            counts[index] += 1
    return chosen


def _parametrized(options, strength):
    values = [list(choices) for choices in options.values()]
    quick = covering([len(choices) for choices in values], strength)
    cases = [
        pytest.param(*map(list.__getitem__, values, case), marks=() if case in quick else pytest.mark.exhaustive)
        for case in itertools.product(*(range(len(choices)) for choices in values))
    ]
    return pytest.mark.parametrize(list(options), cases)


def pairs(**options):
    """A decorator like `pytest.mark.parametrize`, as in `@pairs(method=METHODS, bits=[None, 2], irs=[True, False])`."""
    return _parametrized(options, 2)


def each(**options):
    """As `pairs`, but `make test` only runs each value once. It is for costly tests whose options hardly interact."""
    return _parametrized(options, 1)


def exhaustive(*values):
    """A case of `pytest.mark.parametrize` that only `make test-all` runs."""
    return pytest.param(*values, marks=pytest.mark.exhaustive)


def quickly(cases, *chosen):
    """The `cases` of a `parametrize` with one argument, of which `make test` runs only the `chosen`."""
    assert all(case in cases for case in chosen), chosen
    return [case if case in chosen else exhaustive(case) for case in cases]
