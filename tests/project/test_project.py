import ast
import os
import re
import runpy
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest
import yaml

import cranpos

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def run(*command, **settings):
    return subprocess.check_output([sys.executable, *map(str, command)], text=True, **settings)


def test_conda_gives_only_what_pip_cannot():
    python, *others, by_pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert python.startswith(f"python{PROJECT['requires-python']}")
    assert (others, by_pip) == (["ipopt", "pip"], {"pip": ["-e ."]})


def test_a_wheel_solves_bundled_scenarios_from_any_folder():
    run("-m", "hatchling", "build", "-t", "wheel", "-d", Path("dist").absolute(), cwd=ROOT)
    with zipfile.ZipFile(next(Path("dist").glob("*.whl"))) as wheel:
        wheel.extractall("site")
    code = "import cranpos; print(cranpos.__file__, cranpos.solve('campus', 'global').status)"
    printed = run("-c", code, env=os.environ | {"PYTHONPATH": str(Path("site").absolute())})
    assert printed.split() == [str(Path("site/cranpos/__init__.py").absolute()), "optimal"]


def test_private_attributes_stay_in_their_folder():
    owners, users = {}, {}
    for path in (ROOT / "models/cranpos").rglob("*.py"):
        package = path.relative_to(ROOT / "models/cranpos").parts[0]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.FunctionDef):
                owners.setdefault(node.name, set()).add(package)
            elif isinstance(node, ast.Attribute) and re.match("_(?!replace$)[a-z]", node.attr):
                found = owners if isinstance(node.ctx, ast.Store) else users
                found.setdefault(node.attr, set()).add(package)
    assert not {name for name in users.keys() & owners.keys() if users[name] - owners[name]}


def test_every_public_name_exists():
    assert all(getattr(cranpos, name) for name in cranpos.__all__)


def numbers(example):
    return [
        float(found) for found in re.findall(r"\d+\.\d+", run(ROOT / "scripts/examples" / example))
    ]


def test_the_example_of_a_cap_on_bits():
    capped, most_bits, free = numbers("cap_bits.py")
    assert capped > free and most_bits == 2


def test_the_example_of_solver_against_capacity():
    found = numbers("solver_against_capacity.py")
    assert found[1::3] == found[2::3] == sorted(found[1::3], reverse=True)
    assert len(found) == 9


def test_the_example_of_two_scenarios():
    loose, _, _, tight, _ = numbers("two_scenarios.py")
    assert 5 * tight < loose < 8 * tight  # Not ten times: echoes then count.


def test_the_papers_figures_are_drawn(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    import paper_figures

    paper_figures.paper_figures(Path())
    paper_figures.error_against_snr(Path("methods.png"), (-60,))
    assert {path.stem for path in Path().glob("*.png")} == {
        "layout",
        "spectra",
        "capacity",
        "methods",
    }


def test_the_sionna_example_says_what_it_needs(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna", None)
    monkeypatch.setattr(sys, "argv", ["sionna_channels.py", "paper", "scene.xml", "out.npz"])
    with pytest.raises(SystemExit, match="pip install sionna-rt"):
        runpy.run_path(str(ROOT / "scripts/examples/sionna_channels.py"))
