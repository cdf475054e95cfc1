"""The manual's examples run, and print what their pages show.

The fenced blocks of a page run in order, in one folder and one namespace:

- A `python` block is executed. If the next block is `text`, that is what it must print.
- In a `console` block, each line that starts with `$` is run, and must print the lines under it.
- A `toml` block must parse. Blocks in any other language are not run.

An HTML comment on the line above a block changes how it is treated:

- `<!-- not run: REASON -->` skips the block.
- `<!-- file: NAME -->` saves it as a file, for later blocks to read.
- `<!-- slow from here -->` leaves it, and the rest of its page, to the slow tests.
"""

import re
import runpy
import shlex
import tomllib
from pathlib import Path
from typing import NamedTuple

import pytest

import cranpos

ROOT = Path(__file__).parents[2]
# The contributors' page has fragments of the source, which do not run alone.
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*/*.md"))]

FENCED_BLOCK = re.compile(
    r"^(?:<!-- (?P<comment>[^\n]*) -->\n)?```(?P<language>\w+)\n(?P<text>.*?)^```$",
    re.MULTILINE | re.DOTALL,
)
DECIMAL = re.compile(r"-?\d+\.\d+")
SOLVER_VERSION = re.compile(r"(ipopt\w*|highs) \d+\.\d+\.\d+")
SLOW = "slow from here"


class Block(NamedTuple):
    language: str
    text: str
    comment: str


def blocks_of(page):
    blocks = []
    for found in FENCED_BLOCK.finditer(page.read_text(encoding="utf-8")):
        block = Block(found["language"], found["text"], found["comment"] or "")
        if not block.comment.startswith("not run: "):
            blocks.append(block)
    return blocks


def has_examples(blocks):
    return any(block.language in ("python", "console", "toml") for block in blocks)


def example_cases():
    """A case for the quick blocks of each page, and a slow case for a page that has more."""
    cases = []
    for page in PAGES:
        name = page.relative_to(ROOT).as_posix()
        blocks = blocks_of(page)
        comments = [block.comment for block in blocks]
        if SLOW in comments:
            cases.append(pytest.param(blocks, id=f"{name}, whole", marks=pytest.mark.slow))
            blocks = blocks[: comments.index(SLOW)]
        if has_examples(blocks):
            cases.append(pytest.param(blocks, id=name))
    return cases


def assert_prints(printed, shown):
    """The words must be the same. A decimal may differ by one in the last digit that is shown."""
    printed = SOLVER_VERSION.sub("SOLVER", printed)
    shown = SOLVER_VERSION.sub("SOLVER", shown)
    report = f"The example printed:\n{printed}\nThe manual shows:\n{shown}"
    assert DECIMAL.sub("#", printed).split() == DECIMAL.sub("#", shown).split(), report
    for actual, expected in zip(DECIMAL.findall(printed), DECIMAL.findall(shown), strict=True):
        last_digit = 10.0 ** -len(expected.split(".")[1])
        close = pytest.approx(float(expected), abs=1.01 * last_digit, rel=1e-9)
        assert float(actual) == close, report


def expand_patterns(words):
    """Expand each `*`, as a shell would."""
    expanded = []
    for word in words:
        if "*" in word:
            expanded.extend(str(path) for path in sorted(Path().glob(word)))
        else:
            expanded.append(word)
    return expanded


@pytest.fixture
def shell(cli, capfd, monkeypatch):
    """Run one line of a console block, and return what it printed."""

    def run(line):
        program, *arguments = expand_patterns(shlex.split(line))
        if program == "cd":
            monkeypatch.chdir(*arguments)
            return ""
        if program == "cat":
            return Path(*arguments).read_text(encoding="utf-8")
        if program == "python":
            capfd.readouterr()
            monkeypatch.setattr("sys.argv", arguments)
            runpy.run_path(str(ROOT / arguments[0]), run_name="__main__")
            return capfd.readouterr().out
        assert program in ("cranpos", "scripts/run"), f"this test cannot run {program}"
        ran = cli("", *arguments)
        assert ran.code == 0, ran.err
        return ran.out

    return run


@pytest.mark.parametrize("blocks", example_cases())
def test_the_examples_of_a_page_print_what_it_shows(blocks, shell, capfd):
    namespace = {}
    printed = None  # By the block before, if that was Python.
    for block in blocks:
        if block.comment.startswith("file: "):
            Path(block.comment.removeprefix("file: ")).write_text(block.text, encoding="utf-8")

        if block.language == "python":
            capfd.readouterr()
            exec(block.text, namespace)
            printed = capfd.readouterr().out
            continue

        if block.language == "text" and printed is not None:
            assert_prints(printed, block.text)
        elif block.language == "toml":
            tomllib.loads(block.text)
        elif block.language == "console":
            for step in re.split(r"^\$ ", block.text, flags=re.MULTILINE)[1:]:
                line, shown = step.split("\n", 1)
                assert_prints(shell(line), shown)
        printed = None


def test_the_scenario_that_opens_the_page_of_keys_can_be_solved():
    first_block = blocks_of(ROOT / "docs/reference/keys.md")[0]
    scenario = cranpos.load_scenario(tomllib.loads(first_block.text))
    assert cranpos.solve(scenario, "global").status == "optimal"


def test_the_readme_quotes_the_tutorial_of_recordings():
    """The README's example of `locate` is not run, but the tutorial's is."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    quoted = re.search(r"\$ cranpos locate [^`]+", readme).group()
    tutorial = ROOT / "docs/tutorials/from-recordings-to-a-fix.md"
    assert quoted in tutorial.read_text(encoding="utf-8")
