"""Numbers as people read them."""

import math

import pytest

from cranpos.output import format_length


@pytest.mark.parametrize(
    ("metres", "digits", "text"),
    [
        (0.0, 3, "0 m"),
        (4.2e-7, 3, "0.00042 mm"),
        (0.00312, 2, "3.1 mm"),
        (0.009999, 3, "0.01 m"),
        (0.1234, 3, "0.123 m"),
        (-1.5, 3, "-1.5 m"),
        (587.0, 2, "590 m"),
        (1800.0, 2, "1,800 m"),
        (9999.0, 3, "10 km"),
        (12_345.0, 4, "12.34 km"),
        (4.5e6, 3, "4,500 km"),
        (math.inf, 3, "unbounded"),
        (math.nan, 3, "unknown"),
    ],
)
def test_a_length_of_any_size_is_printed_with_its_unit_and_no_exponent(metres, digits, text):
    assert format_length(metres, digits) == text
