"""The names that the picture of a study gives to the values of its keys."""

import json

import numpy as np
import pandas

from cranpos.presentation.plots.study import _short_names


def test_distinct_values_keep_distinct_labels():
    # Each of the first nine lists has a 0 in a place of its own, and the tenth has none.
    entries = np.ones((10, 12))
    entries[range(9), range(9)] = 0
    lists = [json.dumps(row) for row in entries.tolist()]
    names = _short_names(pandas.Series(lists))
    assert len(set(names.values())) == 10
    assert names[lists[8]] == "#9: 0.0"
    assert names[lists[9]] == "the usual"

    close_numbers = [1.0000001, 1.0000002]
    differing_in_the_middle = ["x" * 40 + letter + "y" * 40 for letter in "ab"]
    for values in (close_numbers, differing_in_the_middle):
        names = _short_names(pandas.Series(values))
        assert len(set(names.values())) == 2
