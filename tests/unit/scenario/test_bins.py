"""The advice on bins that are too wide for the multipath."""

import pytest

import cranpos
from cranpos.experiments.simulation.risks import design_warnings
from support import room


@pytest.mark.parametrize(("bins", "is_warned"), [(None, False), (100, True)])
@pytest.mark.usefixtures("brief_forecast")
def test_only_stated_bins_are_warned_of(bins, is_warned):
    overrides = {"grid.bins": bins, "signal.bandwidth_hz": 500e6, "channel.environment": "factory"}
    design = cranpos.solve(cranpos.load_scenario(room(), overrides), "even")
    assert any("Raise grid.bins to 218" in risk for risk in design_warnings(design)) == is_warned
