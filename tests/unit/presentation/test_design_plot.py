"""What the picture of a design shows of its status and its rounds."""

import pytest

import cranpos
from cranpos.design.records import Round
from support import paper


@pytest.fixture(scope="module")
def white_design():
    return cranpos.solve(paper(bins=4), "white")


@pytest.mark.parametrize(
    ("status", "is_marked"), [("feasible", False), ("optimal", False), ("time_limit", True)]
)
def test_only_a_failed_solve_is_marked_as_no_solution_whatever_its_message(
    white_design, status, is_marked
):
    design = white_design.with_changes(status=status, message="a remark")
    assert ("Not a solution" in cranpos.plot(design, panel="bits").get_suptitle()) == is_marked


def test_the_convergence_panel_shows_a_round_that_got_worse(white_design):
    bounds = [9.0, 5.0, 12.0, 4.0]
    rounds = [
        Round(round=number, cover_bound_m=bound, gap=None, change=None, iterations=1, most_load=1)
        for number, bound in enumerate(bounds)
    ]
    design = white_design.with_changes(history=tuple(rounds))
    (axes,) = cranpos.plot(design, panel="convergence").axes
    assert list(axes.lines[0].get_ydata()) == bounds
    assert axes.get_ylim()[1] > max(bounds)
