"""scripts/compare.py: what it counts as a difference, and that it sees a changed source."""

import math
import shutil
import warnings
from pathlib import Path

import pytest

import cranpos
from comparison import catalogue, outcomes, versions
from comparison.differences import ABSENT, Difference, Tolerance, differences

EXACT = Tolerance()


def found(before, after, tolerance=EXACT):
    return list(differences(before, after, tolerance))


def test_equal_values_do_not_differ():
    value = {"gap": None, "sites": [{"name": "A", "share": [0.1, math.inf, math.nan]}]}
    assert found(value, value) == []


@pytest.mark.parametrize(
    ("before", "after"),
    [(1.0, math.nextafter(1.0, 2)), (0.0, -0.0), (1.0, math.nan), (1, 1.0), (1, True), (None, 0)],
)
def test_without_a_tolerance_one_bit_or_the_type_is_a_difference(before, after):
    assert len(found(before, after)) == 1


def test_a_difference_has_its_path_and_relative_size():
    (difference,) = found({"sites": [{}, {"rate": 4.0}]}, {"sites": [{}, {"rate": 5.0}]})
    assert difference.describe() == "  sites[1].rate: 4.0 -> 5.0 (relative 0.2)"


def test_a_tolerance_is_for_floats_only():
    before = {"near": 100.0, "far": 100.0, "count": 100, "text": "100.0", "bound": math.inf}
    after = {"near": 100.5, "far": 102.0, "count": 101, "text": "100.5", "bound": 1e300}
    paths = [difference.path for difference in found(before, after, Tolerance(relative=0.01))]
    assert paths == ["far", "count", "text", "bound"]


def test_only_an_absolute_tolerance_accepts_a_change_from_zero():
    assert found(0.0, 1e-12, Tolerance(relative=1e-6)) == [Difference("", 0.0, 1e-12)]
    assert found(0.0, 1e-12, Tolerance(absolute=1e-9)) == []


def test_keys_and_items_that_only_one_side_has_are_differences():
    assert found({"old": None, "list": [1]}, {"list": [1, 2], "new": 3}) == [
        Difference("old", None, ABSENT),
        Difference("list[1]", ABSENT, 2),
        Difference("new", ABSENT, 3),
    ]


def test_the_order_of_keys_counts():
    (difference,) = found({"a": 1, "b": 2}, {"b": 2, "a": 1})
    assert (difference.before, difference.after) == (["a", "b"], ["b", "a"])


def test_of_a_text_only_the_changed_lines_are_shown():
    (difference,) = found({"stdout": "same\nold\nsame"}, {"stdout": "same\nnew\nsame"})
    assert difference.describe() == "  stdout:\n    - old\n    + new"


def test_an_outcome_has_the_error_and_the_warnings():
    def case():
        warnings.warn("ours", cranpos.CranposWarning, stacklevel=1)
        warnings.warn("a library's", RuntimeWarning, stacklevel=1)
        raise cranpos.InputError("bad")

    assert outcomes.observe(case) == {
        "raised": {"class": "InputError", "message": "bad"},
        "warnings": [
            {"message": "ours", "is_cranpos_warning": True},
            {"message": "a library's", "is_cranpos_warning": False},
        ],
    }


def test_a_pattern_that_matches_no_case_is_refused():
    with pytest.raises(catalogue.ComparisonError, match="no case matches 'bundled/papr/\\*'"):
        catalogue.select(["bundled/paper/*", "bundled/papr/*"])


def test_a_changed_constant_in_another_tree_is_seen(tmp_path):
    for folder in ("models", "data"):
        shutil.copytree(versions.CHECKOUT / folder, tmp_path / "changed" / folder)
    scenario = Path("changed/data/scenarios/paper.toml")
    scenario.write_text(scenario.read_text().replace("ar1_rho = 0.9", "ar1_rho = 0.900001"))

    results = []
    for tree in (versions.CHECKOUT, tmp_path / "changed"):
        destination = tmp_path / f"{len(results)}.json"
        versions.run_cases(tree, {"bundled/paper/white": destination}, verbose=False)
        results.append(versions.read_run(destination).outcome)

    assert "returned.worst_case_m" in [difference.path for difference in found(*results)]
    assert found(*results, Tolerance(relative=1e-3, absolute=1e-9)) == []
