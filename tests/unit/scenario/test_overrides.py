"""Overrides as they are typed on a command line."""

from cranpos.scenario.overrides import parse_assignments


def test_assignments_take_toml_json_or_text():
    words = ["a=1e3", "b=[1, 2]", "c=unknown", "d=null", "e={x = 1}"]
    assert parse_assignments(words, "--set") == {
        "a": 1e3,
        "b": [1, 2],
        "c": "unknown",
        "d": None,
        "e": {"x": 1},
    }
