"""Which site each file belongs to."""

import os
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path

from cranpos.errors import InputError, as_input_error, suggest
from cranpos.recordings.formats.opening import SUFFIXES, suffix_of
from cranpos.recordings.formats.sigmf import metadata_file, named_dataset

ENCODED = ".cranpos"
Files = Sequence[str | PathLike] | Mapping[str, str | PathLike | Sequence[str | PathLike]]

# Numbers in a file's name that are not a site's.
_NOT_NAMES = re.compile(
    r"""(?<!\d)(
        \d{8}t\d{6}z(_\d{4,}(?=_))?                                           # kiwirecorder's time and tuning
      | (?:19|20)\d\d([-_.])\d\d?\3\d\d?([-_t\ ]\d\d?([-_.:])\d\d(\5\d\d)?)?  # a date, and perhaps a time
      | \d\d?([-.])\d\d?\7(?:19|20)\d\d
      | \d\d?[:h]\d\d([:m]\d\d)?
      | \d+([.,]\d+)?[kmg]?(hz|sps)
    )(?!\d)""",
    re.VERBOSE,
)
_LETTER = r"[^\W\d_]"
_LEAST_INSIDE = 4  # A shorter name turns up inside other words by chance.


def _plain(text: str) -> str:
    """Without case or accents."""
    return "".join(
        c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c)
    )


def _pattern(name: str, leniency: int) -> str | None:
    """0 takes a whole word; 1 also a change between letters and digits, as in "rx3"; 2 also the inside of a word."""
    words = re.findall(rf"\d+|{_LETTER}+", _plain(name))
    if not words or (leniency == 2 and len("".join(words)) < _LEAST_INSIDE):
        return None
    # Beside a letter, and a digit.
    barred = [(r"[^\W_]", r"[^\W_]"), (_LETTER, r"\d"), ("", r"\d")][leniency]
    first, last = (barred[word.isdigit()] for word in (words[0], words[-1]))
    body = ""
    for before, word in zip(["", *words], words, strict=False):
        gap = "" if not before else r"[\W_]+" if before.isdigit() and word.isdigit() else r"[\W_]*"
        body += gap + ("0*" + (word.lstrip("0") or "0") if word.isdigit() else word)
    return (first and f"(?<!{first})") + body + (last and f"(?!{last})")


def _equal(text: str, names: Sequence[str]) -> list[int]:
    exact = [site for site, name in enumerate(names) if name == text]
    return exact or [
        site for site, name in enumerate(names) if _plain(name) == _plain(text.strip())
    ]


def _within(text: str, names: Sequence[str], leniency: int) -> list[int]:
    """The sites that it names. "North" does not count where it is only a part of "North Gate"."""
    if sites := _equal(text, names):
        return sites
    text = _NOT_NAMES.sub(" ", _plain(text))
    found = [
        (site, *match.span())
        for site, name in enumerate(names)
        if (pattern := _pattern(name, leniency))
        for match in re.finditer(pattern, text)
    ]
    return sorted(
        {
            site
            for site, low, high in found
            if not any(
                start <= low and high <= end and end - start > high - low for _, start, end in found
            )
        }
    )


def site_of(path: str | PathLike, names: Sequence[str]) -> int:
    """The number, from 0, of the site whose name is in the file's own, or else in its folder's."""
    path = Path(path)
    stem = path.name[: -len(suffix)] if (suffix := suffix_of(path)) else path.stem
    folder = Path(os.path.normpath(path.absolute())).parent.name
    for text, leniency in ((stem, 0), (stem, 1), (folder, 0), (folder, 1), (stem, 2)):
        if len(sites := _within(text, names, leniency)) == 1:
            return sites[0]
        if sites:
            rivals = " or ".join(repr(names[site]) for site in sites[:5])
            raise InputError(
                f"{path} could belong to site {rivals}. Rename it, or give it as NAME={path}."
            )
    known = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    raise InputError(
        f"{path} has no site's name in its own. Rename it, or give it as NAME={path}. Sites: {known}."
    )


def _site_called(name: str, names: Sequence[str], problem: str) -> int:
    if len(sites := _equal(name, names)) != 1:
        raise InputError(
            f"{problem} site {name!r}, but there is no such site. {suggest(name, names)}"
        )
    return sites[0]


def _stated(files: Files, names: Sequence[str]) -> Iterator[tuple[int | None, Path]]:
    """Each path, with the site that the user gave for it."""
    if isinstance(files, Mapping):
        for name, own in files.items():
            for path in [own] if isinstance(own, str | PathLike) else own:
                yield (
                    _site_called(str(name), names, f"{path} is given for"),
                    Path(path).expanduser(),
                )
        return
    for file in [files] if isinstance(files, str | PathLike) else files:
        name, equals, rest = os.fspath(file).partition("=")
        if (
            equals
            and rest
            and not Path(file).exists()
            and (_equal(name, names) or Path(rest).exists())
        ):
            yield _site_called(name, names, f"{rest} is given for"), Path(rest).expanduser()
        else:
            yield None, Path(file)


def _inside(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """Its recordings, and those of its folders that are named for a site. Other folders may be of other scenes."""
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if path.is_dir():
            yield from _inside(path, ()) if _within(path.name, names, 1) else ()
        elif suffix_of(path) or path.suffix.lower() == ENCODED:
            yield path


def files_by_site(
    files: Files, names: Sequence[str], *, named: Callable[[Path], str | None] = lambda path: None
) -> dict[int, list[Path]]:
    """By site number, from 0. `named` is asked of each encoded file which site it states, and overrules its name."""
    given: dict[Path, tuple[int | None, Path]] = {}
    for site, path in _stated(files, names):
        with as_input_error(f"cannot read {path}", OSError):
            path.stat()
            if not (paths := list(_inside(path, names)) if path.is_dir() else [path]):
                raise InputError(
                    f"the folder {path} holds no recordings: no {', '.join([*SUFFIXES, ENCODED])} file."
                )
        for own in paths:
            own = meta if (meta := metadata_file(own)).exists() else own
            earlier = given.get(key := own.resolve(), (None, own))[0]
            if site is not None and earlier not in (None, site):
                raise InputError(
                    f"{own} is given for both site {names[earlier or 0]!r} and site {names[site]!r}."
                )
            given[key] = earlier if site is None else site, own
    if not given:
        raise InputError("no recordings are given. Give a file for each site, or a folder of them.")
    datasets = {data.resolve() for _, path in given.values() if (data := named_dataset(path))}
    found: dict[int, list[Path]] = {}
    for key, (site, path) in given.items():
        if key in datasets and not named_dataset(path):
            continue
        if path.suffix.lower() == ENCODED and (name := named(path)) is not None:
            stated = _site_called(name, names, f"{path} was encoded for")
            if site not in (None, stated):
                raise InputError(
                    f"{path} is given for site {names[site or 0]!r}, but was encoded for site {name!r}."
                )
            site = stated
        found.setdefault(site_of(path, names) if site is None else site, []).append(path)
    return dict(sorted(found.items()))
