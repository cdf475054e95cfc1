"""The project as a whole: its packaging, the privacy of its packages, and its scripts."""

import ast
import os
import re
import runpy
import subprocess
import sys
import tomllib
import zipfile
from collections import defaultdict
from pathlib import Path

import pytest
import yaml

import cranpos

ROOT = Path(__file__).parents[2]
SOURCE = ROOT / "models/cranpos"
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def run_python(*arguments, **settings):
    """Run Python in a new process, and return what it printed."""
    return subprocess.check_output([sys.executable, *map(str, arguments)], text=True, **settings)


def test_conda_gives_only_what_pip_cannot():
    environment = yaml.safe_load((ROOT / "environment.yml").read_text())
    python, *by_conda, by_pip = environment["dependencies"]
    assert python.startswith(f"python{PROJECT['requires-python']}")
    assert by_conda == ["ipopt", "pip"]
    assert by_pip == {"pip": ["-e ."]}


@pytest.mark.slow
def test_a_wheel_solves_bundled_scenarios_from_any_folder(tmp_path):
    run_python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path / "dist", cwd=ROOT)
    (wheel_path,) = (tmp_path / "dist").glob("*.whl")
    site = tmp_path / "site"
    with zipfile.ZipFile(wheel_path) as wheel:
        wheel.extractall(site)

    code = "import cranpos; print(cranpos.__file__, cranpos.solve('campus', 'global').status)"
    printed = run_python("-c", code, env=os.environ | {"PYTHONPATH": str(site)})
    assert printed.split() == [str(site / "cranpos/__init__.py"), "optimal"]


def is_private(name):
    """Return whether an attribute is private. A named tuple's `_replace` only looks it."""
    return re.match("_[a-z]", name) is not None and name != "_replace"


def test_a_private_attribute_is_read_only_in_a_package_that_defines_it():
    defined_in = defaultdict(set)
    read_in = defaultdict(set)
    for path in SOURCE.rglob("*.py"):
        package = path.relative_to(SOURCE).parts[0]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.FunctionDef):
                defined_in[node.name].add(package)
            elif isinstance(node, ast.Attribute) and is_private(node.attr):
                if isinstance(node.ctx, ast.Store):
                    defined_in[node.attr].add(package)
                else:
                    read_in[node.attr].add(package)

    # A name that the source never defines belongs to a library.
    for name in read_in.keys() & defined_in.keys():
        assert read_in[name] <= defined_in[name], name


def test_the_tests_of_the_public_interface_import_nothing_private():
    for path in [*(ROOT / "tests/api").rglob("*.py"), ROOT / "tests/support.py"]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                assert not any(name.name.startswith("cranpos.") for name in node.names), path
            elif isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "cranpos":
                assert node.module == "cranpos", path
                assert {name.name for name in node.names} <= set(cranpos.__all__), path


def test_every_path_on_the_contributors_page_exists():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    paths = re.findall(r"`([\w/]+(?:/|\.py))`", page)
    folders = [ROOT, ROOT / "tests", SOURCE, SOURCE / "optimize"]
    assert len(paths) > 30
    assert not [path for path in paths if not any((folder / path).exists() for folder in folders)]


def documented_names(node):
    """Return the names in the sections Attributes and Parameters of a NumPy-style docstring."""
    docstring = ast.get_docstring(node) or ""
    sections = re.findall(r"(?:Attributes|Parameters)\n-+\n(.*?)(?=\n\n\S|\Z)", docstring, re.S)
    headings = re.findall(r"^(\w+(?:, \w+)*)(?: ?:.*)?$", "\n".join(sections), re.M)
    return {name for heading in headings for name in heading.split(", ")}


def test_every_name_that_a_docstring_describes_is_in_its_code():
    for path in SOURCE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef | ast.FunctionDef) and documented_names(node):
                documented = documented_names(node)
                del node.body[0]
                in_code = set(re.findall(r"\w+", ast.unparse(node)))
                assert documented <= in_code, f"{path.name}: {node.name}"


def test_every_public_name_exists():
    assert all(getattr(cranpos, name) for name in cranpos.__all__)


def numbers_printed_by(example):
    """Run a script of scripts/examples, and return the decimal numbers that it prints."""
    printed = run_python(ROOT / "scripts/examples" / example)
    return [float(number) for number in re.findall(r"\d+\.\d+", printed)]


@pytest.mark.slow
def test_the_example_of_a_cap_on_bits_meets_it_at_a_cost():
    capped_m, max_bits, uncapped_m = numbers_printed_by("cap_bits.py")
    assert capped_m > uncapped_m
    assert max_bits == 2


@pytest.mark.slow
def test_the_example_of_two_solvers_shows_equal_errors_that_fall_with_capacity():
    # Each of three rows has a capacity, and the error that each solver reaches.
    numbers = numbers_printed_by("solver_against_capacity.py")
    assert len(numbers) == 9
    first_errors_m = numbers[1::3]
    second_errors_m = numbers[2::3]
    assert first_errors_m == second_errors_m
    assert first_errors_m == sorted(first_errors_m, reverse=True)


@pytest.mark.slow
def test_the_example_of_two_scenarios_shows_a_much_smaller_error_in_the_second():
    first_m, _, _, second_m, _ = numbers_printed_by("two_scenarios.py")
    # The ratio is less than ten, because echoes then limit the error.
    assert 5 * second_m < first_m < 8 * second_m


@pytest.mark.slow
def test_the_papers_figures_are_drawn():
    import paper_figures  # It imports Matplotlib, which is slow.

    paper_figures.paper_figures(Path())
    paper_figures.error_against_snr(Path("methods.png"), (-60,))
    drawn = {path.stem for path in Path().glob("*.png")}
    assert drawn == {"layout", "spectra", "capacity", "methods"}


def test_the_sionna_example_says_what_it_needs(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna", None)
    monkeypatch.setattr(sys, "argv", ["sionna_channels.py", "paper", "scene.xml", "out.npz"])
    with pytest.raises(SystemExit, match="pip install sionna-rt"):
        runpy.run_path(str(ROOT / "scripts/examples/sionna_channels.py"))
