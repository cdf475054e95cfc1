"""The commands' help, and how they treat a missing argument, a failed design and Ctrl-C."""

import pytest

import cranpos
from cranpos import InputError
from cranpos.cli import _as_command, solve
from cranpos.experiments.simulation.full_simulator import FullSimulator
from cranpos.presentation.plots.design import PANELS
from support import paper, room


def test_an_argument_that_typer_lets_through_as_none_is_named():
    with pytest.raises(InputError, match="SCENARIO is missing"):
        _as_command(solve)(scenario=None)


def test_only_a_design_that_is_no_solution_is_warned_of(cli):
    design = cranpos.solve(paper(bins=4), "even")
    design.with_changes(message="A remark.").save("noted.json")
    design.with_changes(status="time_limit", message="Time ran out.").save("stopped.json")
    assert cli("evaluate noted.json --positions 2").err == ""
    assert "not a solution: Time ran out." in cli("evaluate stopped.json --positions 2").err


def test_ctrl_c_in_simulate_prints_the_trials_so_far(cli, monkeypatch):
    cranpos.solve(room(), "even").save("room.json")
    run = FullSimulator.run

    def interrupted(chain, numbers):
        if numbers.start == 2:
            raise KeyboardInterrupt
        return run(chain, numbers)

    monkeypatch.setattr(FullSimulator, "run", interrupted)
    ran = cli("simulate room.json --workers 1")
    assert (ran.code, ran.out.split()[:2]) == (130, ["2", "trials"])
    assert "the 2 trials that were done, out of 200" in ran.err


def test_ctrl_c_in_the_forecast_says_that_the_design_is_saved(cli, monkeypatch):
    def interrupted(design):
        raise KeyboardInterrupt

    monkeypatch.setattr("cranpos.cli.summaries.forecast", interrupted)
    ran = cli("solve paper --method even --set grid.bins=4")
    assert ran.code == 130
    assert "It is saved in paper.design.json" in ran.err
    assert cranpos.load_design("paper.design.json").method == "even"


def test_the_help_of_plot_names_every_panel(cli):
    words = cli("plot --help").out.partition("Any of:")[2].partition(".")[0]
    assert "".join(words.split()) == "".join(PANELS)
