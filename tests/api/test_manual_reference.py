"""The reference lists exactly the commands, flags, functions, arguments and scenario keys.

A name counts as listed only if it is in the first cell of a table's row, under its own heading.
"""

import inspect
import re
from collections import defaultdict
from pathlib import Path

import pytest

import cranpos

DOCS = Path(__file__).parents[2] / "docs"
FUNCTIONS = [name for name in cranpos.__all__ if inspect.isfunction(getattr(cranpos, name))]


def sections_of(page, level):
    """A dictionary from each heading of this level to its text, up to the next heading."""
    text = (DOCS / "reference" / page).read_text(encoding="utf-8")
    pattern = rf"^{'#' * level} ([^\n]*)\n(.*?)(?=^#+ |\Z)"
    return dict(re.findall(pattern, text, flags=re.MULTILINE | re.DOTALL))


def row_names(section):
    """The names in code font that are in the first cell of a row."""
    first_cells = re.findall(r"^\| (.*?) \|", section, flags=re.MULTILINE)
    return {name for cell in first_cells for name in re.findall(r"`([^`]+)`", cell)}


def commands_in_help(cli):
    listing = cli("--help").out.split("Commands:")[1]
    return re.findall(r"^  (\w+) ", listing, flags=re.MULTILINE)


def flags_in_help(cli, command):
    flags = set()
    # An option's line has its flags, and then two spaces before its description.
    for usage in re.findall(r"^  (-.*?)(?:  |$)", cli(command, "--help").out, flags=re.MULTILINE):
        flags.update(re.findall(r"--[\w-]+", usage))
    return flags - {"--help"}


def test_the_reference_has_exactly_the_commands(cli):
    assert set(sections_of("commands.md", level=2)) == set(commands_in_help(cli))


@pytest.mark.parametrize("command", sections_of("commands.md", level=2))
def test_the_reference_has_exactly_the_flags_of_a_command(cli, command):
    section = sections_of("commands.md", level=2)[command]
    listed = {name.split()[0] for name in row_names(section) if name.startswith("--")}
    assert listed == flags_in_help(cli, command)


def test_every_command_in_an_example_has_the_flags_that_it_is_given(cli):
    flags = {command: flags_in_help(cli, command) for command in commands_in_help(cli)}
    checked = 0
    for page in DOCS.glob("*/*.md"):
        text = page.read_text(encoding="utf-8")
        for command, rest in re.findall(r"(?:^ *|[$|] |`)cranpos ([a-z]+) ([^`|#\n]*)", text, re.M):
            assert set(re.findall(r"--[\w-]+", rest)) <= flags[command], f"{page.name}: {rest}"
            checked += 1
    assert checked > 0


def test_the_reference_names_everything_that_is_public():
    text = (DOCS / "reference/python.md").read_text(encoding="utf-8")
    headings = set(sections_of("python.md", level=3))
    assert {heading for heading in headings if heading.islower()} == set(FUNCTIONS)
    assert set(cranpos.__all__) - headings - row_names(text) == {"__version__"}
    assert "`cranpos.__version__`" in text


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_reference_has_the_signature_and_the_arguments_of_a_function(name):
    section = sections_of("python.md", level=3)[name]
    parameters = inspect.signature(getattr(cranpos, name)).parameters
    assert row_names(section) == set(parameters)

    unannotated = [each.replace(annotation=each.empty) for each in parameters.values()]
    signature = str(inspect.Signature(unannotated)).replace("'", '"')
    assert f"`{name}{signature}`" in section


def tables_within(schema, definitions):
    """The schemas of the tables that a key can hold, alone or in a list."""
    if "$ref" in schema:
        schema = definitions[schema["$ref"].split("/")[-1]]
    if "properties" in schema:
        return [schema]
    alternatives = [*schema.get("anyOf", []), *schema.get("oneOf", [])]
    if "items" in schema:
        alternatives.append(schema["items"])
    return [table for each in alternatives for table in tables_within(each, definitions)]


def keys_under(path, schema, definitions):
    """The dotted name of every key below `path`, such as `plan.groups.name`."""
    keys = set()
    for table in tables_within(schema, definitions):
        for key, inner in table["properties"].items():
            keys.add(f"{path}.{key}")
            keys.update(keys_under(f"{path}.{key}", inner, definitions))
    return keys


def test_the_reference_has_exactly_the_keys_of_each_table_of_a_scenario():
    schema = cranpos.Scenario.model_json_schema()
    keys = set()
    for name, table in schema["properties"].items():
        keys.update(keys_under(name, table, schema["$defs"]))

    # A heading names the tables that its rows belong to, as `[plan]` or `[[plan.groups]]`.
    listed = defaultdict(int)
    for heading, section in sections_of("keys.md", level=3).items():
        for table in re.findall(r"`\[+([\w.]+)\]+`", heading):
            for key in row_names(section):
                listed[f"{table}.{key}"] += 1
    assert set(listed) == keys
    assert [key for key, rows in listed.items() if rows > 1] == []
