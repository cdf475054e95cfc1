import json

import numpy as np
import pandas

from cranpos.presentation.plots.study import _short_names


def test_distinct_values_keep_distinct_labels():
    lists = [json.dumps((1 - np.eye(12)[n] * (n < 9)).tolist()) for n in range(10)]
    names = _short_names(pandas.Series(lists))
    assert (len(set(names.values())), names[lists[8]], names[lists[9]]) == (
        10,
        "#9: 0.0",
        "the usual",
    )
    for values in ([1.0000001, 1.0000002], ["x" * 40 + end + "y" * 40 for end in "ab"]):
        assert len(set(_short_names(pandas.Series(values)).values())) == 2
