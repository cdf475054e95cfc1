"""The traces of an instrument's file, each with its own header: one, or several stacked."""

import re
from collections import Counter
from typing import NamedTuple

from cranpos.errors import InputError
from cranpos.output import listed
from cranpos.scenario.readers.tables.numbers import is_gap, looks_numeric, with_unit
from cranpos.scenario.readers.tables.sheets import Row, Sheet, is_comment, text_of, words

_TITLE = re.compile(r"\btrace[ _]?(\d+|[a-f])\b", re.IGNORECASE)


class Block(NamedTuple):
    name: str
    header: list[Row]  # The file's, and then its own.
    body: list[Row]
    numeric: list[int]  # The columns that hold figures.


def shape_of(row: Row) -> tuple[int, ...]:
    """The columns in which the row holds a number or a gap."""
    return tuple(
        n
        for n, cell in enumerate(row.cells[:64])
        if looks_numeric(with_unit(cell)[0]) or is_gap(cell)
    )


def _title(row: Row) -> str | None:
    line = " ".join(map(text_of, row.cells[:4]))[:200]
    found = _TITLE.findall(line)
    return (
        f"trace {found[0]}"
        if len(found) == 1 and not re.search(r"\b(end|freq\w*)\b", line, re.IGNORECASE)
        else None
    )


def _is_damaged(row: Row, below: list[Row], numeric: tuple[int, ...]) -> bool:
    """Whether it starts as the rows `below` do, whatever its digits, and has some of their figures."""
    starts = [re.sub(r"\d+", "0", text_of(other.cells[0])) for other in (row, *below)]
    return (
        not is_comment(row)
        and starts[0] in starts[1:]
        and not set(numeric).isdisjoint(shape_of(row))
    )


def _split(sheet: Sheet) -> list[Block]:
    usual = Counter(
        shape for row in sheet.rows[-1000:] if len(shape := shape_of(row)) > 1
    ).most_common(1)
    numeric = usual[0][0] if usual else (0, 1)

    def is_data(row: Row) -> bool:
        # The first number alone will do, so that a first row with a bad level is an error, and not a header.
        return (
            looks_numeric(with_unit(row.cells[0])[0])
            if numeric[0] == 0
            else shape_of(row) == numeric
        )

    start = next((n for n, row in enumerate(sheet.rows) if is_data(row)), 0)
    start -= bool(
        start and shape_of(sheet.rows[start - 1]) and sheet.rows[start - 1].get(numeric[0]) == ""
    )
    # After a node's name or a time, a first row with a bad figure is an error too.
    while (
        start
        and numeric[0]
        and _is_damaged(sheet.rows[start - 1], sheet.rows[start : start + 1000], numeric)
    ):
        start -= 1
    header = sheet.rows[:start]
    titles = [n for n, row in enumerate(header) if _title(row)]
    # Blank traces may come first, with a title and no data.
    common, own = header[: titles[0]] if titles else header, header[titles[-1] :] if titles else []
    blocks = [Block(str(_title(own[0])) if own else "trace 1", header, [], list(numeric))]
    is_stacked = False
    for row in sheet.rows[start:]:
        if is_data(row) and not is_comment(row):
            blocks[-1].body.append(row)
        elif (title := _title(row)) and title != blocks[-1].name:
            blocks.append(Block(title, [*common, row], [], list(numeric)))
            is_stacked = True
        elif not blocks[-1].body and is_stacked:
            blocks[-1].header.append(row)
        elif not (
            is_comment(row)
            or row in own
            or words(row.cells[0])[:1] == ["end"]
            or any(row.cells == r.cells for r in header[-3:])
        ):
            blocks[-1].body.append(row)  # To be refused, with its place.
    if is_stacked:
        blocks[0] = blocks[0]._replace(header=[*common, *own])
    return [block for block in blocks if block.body]


def choose_block(sheet: Sheet, wanted: str | None, key: str) -> Block:
    """`wanted` names a trace, or gives its number or letter."""
    blocks = _split(sheet)
    names = [block.name.upper() for block in blocks]
    if wanted is not None:
        blocks = [
            b
            for b in blocks
            if "".join(words(wanted)) in ("".join(words(b.name)), words(b.name)[-1])
        ]
        if not blocks:
            raise InputError(
                f"{sheet.label} has no trace {wanted!r} for {key}.sheet. It has {listed(names) or 'none'}."
            )
    if not blocks:
        raise InputError(f"{sheet.label} holds no rows of frequency and level")
    if len({block.name for block in blocks}) > 1:
        raise InputError(
            f'{sheet.label} holds several traces: {listed(names)}. Choose one, as in {key}.sheet = "{names[0]}".'
        )
    return blocks[0]._replace(body=[row for block in blocks for row in block.body])
