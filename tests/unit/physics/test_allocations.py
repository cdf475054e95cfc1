"""Fitting an allocation to a capacity."""

import numpy as np
import pytest

from cranpos import SolveError
from cranpos.design.classes import make_problem
from cranpos.physics.allocation_rules import white_allocation
from support import paper


@pytest.fixture(scope="module")
def links():
    return make_problem(paper(bins=10)).links


@pytest.mark.parametrize("capacity", [1e-12, 0.1, 40.0])
def test_a_fitted_rate_is_just_under_the_capacity(links, capacity):
    rate = links.rate(white_allocation(links, np.full(len(links.peak_gain), capacity)))
    assert (rate <= capacity).all()
    assert (rate > capacity * (1 - 1e-11)).all()


def test_a_fit_that_runs_out_of_steps_raises_an_error(links, monkeypatch):
    monkeypatch.setattr("cranpos.physics.allocation_rules._MAX_NEWTON_STEPS", 1)
    with pytest.raises(SolveError, match="did not converge"):
        white_allocation(links, np.full(len(links.peak_gain), 0.1))
