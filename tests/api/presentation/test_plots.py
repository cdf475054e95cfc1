"""Pictures of designs, studies and simulations, drawn by the commands."""

from pathlib import Path

import matplotlib.image
import pytest

import cranpos
from support import CAPACITY, paper, room


def is_a_picture(path):
    return matplotlib.image.imread(path).std() > 0.05


@pytest.mark.parametrize(
    "command",
    [
        "solve campus --set grid.bins=10",
        pytest.param("plan paper --budget-bps-hz 1 --set grid.bins=8", marks=pytest.mark.slow),
    ],
)
@pytest.mark.usefixtures("brief_forecast")
def test_a_design_is_drawn(cli, command):
    cli(command, "--out", "d.json")
    assert cli("plot d.json").code == 0
    assert is_a_picture("d.png")


def test_names_are_drawn_as_text_and_never_as_mathematics(cli):
    names = [r"$\frac{", "$x$", "_hidden", *"defghijklmnop"]
    cranpos.solve(paper(bins=4, sites__names=names), "white").save("d.json")
    assert cli("plot d.json --out d.svg --panel layout --panel spectra").code == 0
    assert all(f"site {name}" in Path("d.svg").read_text() for name in names[:3])


def test_any_column_of_a_study_is_drawn(cli):
    grid = {CAPACITY: [0, 0.1, 3], "method": ["white", "global"]}
    cranpos.sweep({"scenario": "paper", "grid": grid}, "out", workers=1)
    for flags in ("", "--y gap --x method", "--y status"):
        assert cli(f"plot out --out s.png {flags}").code == 0
        assert is_a_picture("s.png")
    assert "Did you mean 'gap'" in cli("plot out --y gpa").err


@pytest.mark.slow
def test_a_simulation_is_drawn(cli):
    cli("solve paper --method global --set signal.duration_s=0.005 --out d.json")
    ran = cli("simulate d.json --at -20,5 --trials 5 --baselines all --plot s.png")
    assert "two-step" in ran.out
    assert is_a_picture("s.png")


def test_the_picture_of_a_simulation_shows_the_blind_area(cli):
    nook = {"line_m": [[5, 5], [15, 5], [15, 15], [5, 15], [5, 6]]}
    cranpos.solve(room(grid__bins=8, obstacles__shapes=[nook]), "even").save("d.json")
    assert cli("simulate d.json --trials 5 --workers 1 --plot s.svg").code == 0
    drawn = Path("s.svg").read_text()
    assert "<!-- blind -->" in drawn
    assert "of the region that is not blind" in drawn
