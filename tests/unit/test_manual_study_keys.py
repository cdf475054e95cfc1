"""The reference lists exactly the keys of a study, each in a row under its own heading."""

import re
from pathlib import Path

import pytest

from cranpos.experiments.studies.schema import Range, Sampling, Study

PAGE = Path(__file__).parents[2] / "docs/reference/keys.md"


@pytest.mark.parametrize(
    ("heading", "table"),
    [
        ("The top level of a study", Study),
        ("A range in a study", Range),
        ("The sample of a study", Sampling),
    ],
)
def test_the_reference_has_exactly_the_keys_of_a_table_of_a_study(heading, table):
    rest_of_page = PAGE.read_text(encoding="utf-8").split(f"\n### {heading}\n")[1]
    section = rest_of_page.split("\n#")[0]
    first_cells = re.findall(r"^\| (.*?) \|", section, flags=re.MULTILINE)
    listed = {key for cell in first_cells for key in re.findall(r"`(\w+)`", cell)}
    assert listed == set(table.model_fields)
