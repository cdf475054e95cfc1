"""Work out which site each recording belongs to.

The user may state a file's site, as NAME=FILE or in a mapping, and an encoded file states its own.
Otherwise the site's name is sought in the file's name, and then in its folder's. The search ignores
case, accents, punctuation and leading zeros. It starts strictly and grows more lenient, and a file
that could belong to two sites is refused.
"""

import os
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from enum import Enum, auto
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from cranpos.errors import InputError, as_input_error, suggest
from cranpos.output import PathLike
from cranpos.recordings.encoded_files import ENCODED_SUFFIX
from cranpos.recordings.formats.opening import FORM_BY_SUFFIX, recording_suffix
from cranpos.recordings.formats.sigmf import metadata_file, named_dataset

# The recordings can be one path, several, or a mapping from site names. A path may be a folder.
RecordingFiles = PathLike | Sequence[PathLike] | Mapping[str, PathLike | Sequence[PathLike]]

# These numbers in a file's name must not be mistaken for a site that is named by a number.
_TIMES_AND_FREQUENCIES = re.compile(
    r"""
    (?<!\d)
    (
        # kiwirecorder's time and tuning, as in 20200813t065220z_77500
        \d{8}t\d{6}z (_\d{4,}(?=_))?
        # a date and perhaps a time, as in 2024-01-15_10-01-00
      | (?:19|20)\d\d (?P<date_mark>[-_.]) \d\d? (?P=date_mark) \d\d?
        ( [-_t\ ] \d\d? (?P<time_mark>[-_.:]) \d\d ((?P=time_mark)\d\d)? )?
        # a date that ends with the year, as in 15.01.2024
      | \d\d? (?P<day_mark>[-.]) \d\d? (?P=day_mark) (?:19|20)\d\d
        # a time, as in 10:01 or 10h01m00
      | \d\d? [:h] \d\d ([:m]\d\d)?
        # a frequency or a sample rate, as in 1.5mhz
      | \d+ ([.,]\d+)? [kmg]? (hz|sps)
    )
    (?!\d)
    """,
    re.VERBOSE,
)
_LETTER = r"[^\W\d_]"
_DIGIT = r"\d"
_LETTER_OR_DIGIT = r"[^\W_]"
_SEPARATOR = r"[\W_]"

# A name with fewer characters would turn up inside other words by chance.
_MIN_SUBSTRING_CHARACTERS = 4
# The error for a file that matches several sites lists at most this many of them.
_MAX_MATCHES_LISTED = 5
# The error for a file that matches no site lists at most this many of the scenario's sites.
_MAX_SITES_LISTED = 20


class _Boundary(Enum):
    """This says how a site's name must be set off from the text around it."""

    WORD = auto()  # It is a whole word, as "hill" is in "hill_2".
    LETTER_DIGIT = auto()  # It may also end where letters meet digits, as "3" does in "rx3".
    SUBSTRING = auto()  # It may also lie inside a word, as "hill" does in "hilltop".


class _Mention(NamedTuple):
    """A mention is a place where a text has a site's name."""

    site: int
    start: int
    end: int

    def is_part_of(self, other: "_Mention") -> bool:
        is_shorter = self.end - self.start < other.end - other.start
        return is_shorter and other.start <= self.start and self.end <= other.end


class _GivenFile(NamedTuple):
    path: Path
    site: int | None  # This is None unless the user stated it.


def _fold(text: str) -> str:
    """Return the text without case or accents."""
    decomposed = unicodedata.normalize("NFKD", text.casefold())
    return "".join(character for character in decomposed if not unicodedata.combining(character))


def _forbidden_neighbour(word: str, boundary: _Boundary) -> str | None:
    """Return a pattern for the characters that may not touch a name's first or last word.

    The result is None if any character may.
    """
    if boundary is _Boundary.WORD:
        return _LETTER_OR_DIGIT
    if word.isdigit():
        return _DIGIT
    if boundary is _Boundary.LETTER_DIGIT:
        return _LETTER
    return None


def _word_pattern(word: str) -> str:
    """Return a pattern for a word of letters, or for a number with any leading zeros."""
    if not word.isdigit():
        return word
    significant_digits = word[:-1].lstrip("0") + word[-1]
    return f"0*{significant_digits}"


def _name_pattern(name: str, boundary: _Boundary) -> str | None:
    """Return a pattern that finds a site's name in folded text, or None if none would be safe."""
    words = re.findall(f"{_DIGIT}+|{_LETTER}+", _fold(name))
    if not words:
        return None
    if boundary is _Boundary.SUBSTRING and len("".join(words)) < _MIN_SUBSTRING_CHARACTERS:
        return None

    pattern = _word_pattern(words[0])
    for previous, word in pairwise(words):
        # Two numbers need a separator between them. Other words may run together.
        repeat = "+" if previous.isdigit() and word.isdigit() else "*"
        pattern += _SEPARATOR + repeat + _word_pattern(word)

    not_before = _forbidden_neighbour(words[0], boundary)
    if not_before is not None:
        pattern = f"(?<!{not_before}){pattern}"
    not_after = _forbidden_neighbour(words[-1], boundary)
    if not_after is not None:
        pattern = f"{pattern}(?!{not_after})"
    return pattern


def _sites_named(text: str, names: Sequence[str]) -> list[int]:
    """Return the sites whose name is the whole text: exactly, or else ignoring case and accents."""
    exact = [site for site, name in enumerate(names) if name == text]
    if exact:
        return exact
    folded = _fold(text.strip())
    return [site for site, name in enumerate(names) if _fold(name) == folded]


def _sites_mentioned(text: str, names: Sequence[str], boundary: _Boundary) -> list[int]:
    """Return the sites whose names are in the text, ascending."""
    named = _sites_named(text, names)
    if named:
        return named

    searched = _TIMES_AND_FREQUENCIES.sub(" ", _fold(text))
    mentions = []
    for site, name in enumerate(names):
        pattern = _name_pattern(name, boundary)
        if pattern is None:
            continue
        for match in re.finditer(pattern, searched):
            mentions.append(_Mention(site=site, start=match.start(), end=match.end()))

    # "North" does not count where it is only a part of "North Gate".
    sites = set()
    for mention in mentions:
        if not any(mention.is_part_of(other) for other in mentions):
            sites.add(mention.site)
    return sorted(sites)


def site_of(path: PathLike, names: Sequence[str]) -> int:
    """Return the index of the site whose name is in the file's name, or else in its folder's.

    InputError is raised if no site matches, or if several match equally well.
    """
    path = Path(path)
    suffix = recording_suffix(path)
    stem = path.stem if suffix is None else path.name[: -len(suffix)]
    folder = Path(os.path.normpath(path.absolute())).parent.name
    searches = (
        (stem, _Boundary.WORD),
        (stem, _Boundary.LETTER_DIGIT),
        (folder, _Boundary.WORD),
        (folder, _Boundary.LETTER_DIGIT),
        (stem, _Boundary.SUBSTRING),
    )
    advice = f"Rename it, or give it as NAME={path}."
    for text, boundary in searches:
        sites = _sites_mentioned(text, names, boundary)
        if len(sites) == 1:
            return sites[0]
        if len(sites) > 1:
            choices = " or ".join(repr(names[site]) for site in sites[:_MAX_MATCHES_LISTED])
            raise InputError(f"{path} could belong to site {choices}. {advice}")

    listing = ", ".join(names[:_MAX_SITES_LISTED])
    if len(names) > _MAX_SITES_LISTED:
        listing += ", ..."
    raise InputError(f"{path} has no site's name in its own. {advice} Sites: {listing}.")


def _require_site(name: str, names: Sequence[str], context: str) -> int:
    """Return the index of the site of this name. `context` begins the error if there is none."""
    sites = _sites_named(name, names)
    if len(sites) != 1:
        raise InputError(
            f"{context} site {name!r}, but there is no such site. {suggest(name, names)}"
        )
    return sites[0]


def _given_for(name: str, path: PathLike, names: Sequence[str]) -> _GivenFile:
    site = _require_site(name, names, f"{path} is given for")
    return _GivenFile(path=Path(path).expanduser(), site=site)


def _parse_argument(argument: PathLike, names: Sequence[str]) -> _GivenFile:
    """Read FILE or NAME=FILE. An existing file whose own name has "=" in it is taken as FILE."""
    name, _, path = os.fspath(argument).partition("=")
    could_be_pair = path != "" and not Path(argument).exists()
    if could_be_pair and (_sites_named(name, names) or Path(path).exists()):
        return _given_for(name, path, names)
    return _GivenFile(path=Path(argument), site=None)


def _as_sequence(paths: PathLike | Sequence[PathLike]) -> Sequence[PathLike]:
    return [paths] if isinstance(paths, str | os.PathLike) else paths


def _parse_arguments(files: RecordingFiles, names: Sequence[str]) -> Iterator[_GivenFile]:
    if isinstance(files, Mapping):
        for name, paths in files.items():
            for path in _as_sequence(paths):
                yield _given_for(str(name), path, names)
    else:
        for argument in _as_sequence(files):
            yield _parse_argument(argument, names)


def _recordings_in(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """Yield the recordings in a folder, and in those of its subfolders that are named for a site.

    Other subfolders are skipped, since they may hold recordings of other transmitters.
    """
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if path.is_dir():
            if _sites_mentioned(path.name, names, _Boundary.LETTER_DIGIT):
                yield from _recordings_in(path, names=())  # With no names, it goes no deeper.
        elif recording_suffix(path) or path.suffix.lower() == ENCODED_SUFFIX:
            yield path


def _expand_folder(path: Path, names: Sequence[str]) -> list[Path]:
    """Return the recordings in a folder, or the path alone if it is a file."""
    with as_input_error(f"cannot read {path}", OSError):
        path.stat()  # This raises the system's own error for a missing file.
        if not path.is_dir():
            return [path]
        paths = list(_recordings_in(path, names))
    if not paths:
        suffixes = ", ".join([*FORM_BY_SUFFIX, ENCODED_SUFFIX])
        raise InputError(f"the folder {path} holds no recordings: no {suffixes} file.")
    return paths


def _distinct_files(files: RecordingFiles, names: Sequence[str]) -> dict[Path, _GivenFile]:
    """Return each file once, by its resolved path. A SigMF pair counts as its metadata file."""
    distinct: dict[Path, _GivenFile] = {}
    for argument in _parse_arguments(files, names):
        for path in _expand_folder(argument.path, names):
            if metadata_file(path).exists():
                path = metadata_file(path)
            resolved = path.resolve()
            site = argument.site
            earlier_site = distinct[resolved].site if resolved in distinct else None
            if site is None:
                site = earlier_site
            elif earlier_site is not None and earlier_site != site:
                raise InputError(
                    f"{path} is given for both site {names[earlier_site]!r} "
                    f"and site {names[site]!r}."
                )
            distinct[resolved] = _GivenFile(path=path, site=site)
    return distinct


def _without_named_datasets(distinct: dict[Path, _GivenFile]) -> list[_GivenFile]:
    """Drop the files that SigMF metadata names as its samples, since they are read through it."""
    datasets = set()
    for file in distinct.values():
        dataset = named_dataset(file.path)
        if dataset is not None:
            datasets.add(dataset.resolve())
    # Metadata that is itself named as a dataset is kept, so that it cannot vanish without an error.
    return [
        file
        for resolved, file in distinct.items()
        if resolved not in datasets or named_dataset(file.path) is not None
    ]


def _assign_site(
    file: _GivenFile, names: Sequence[str], read_site_name: Callable[[Path], str | None]
) -> int:
    """Return a file's site: from its header, or else as the user stated, or else from its name."""
    header_name = None
    if file.path.suffix.lower() == ENCODED_SUFFIX:
        header_name = read_site_name(file.path)
    if header_name is not None:
        header_site = _require_site(header_name, names, f"{file.path} was encoded for")
        if file.site is not None and file.site != header_site:
            raise InputError(
                f"{file.path} is given for site {names[file.site]!r}, "
                f"but was encoded for site {header_name!r}."
            )
        return header_site
    if file.site is not None:
        return file.site
    return site_of(file.path, names)


def files_by_site(
    files: RecordingFiles,
    names: Sequence[str],
    *,
    read_site_name: Callable[[Path], str | None] = lambda path: None,
) -> dict[int, list[Path]]:
    """Return each site's files, by the site's index, ascending. A site with none has no entry.

    `read_site_name` returns the name in an encoded file's header, which overrules the file's name.
    """
    distinct = _distinct_files(files, names)
    if not distinct:
        raise InputError("no recordings are given. Give a file for each site, or a folder of them.")
    paths_by_site: dict[int, list[Path]] = {}
    for file in _without_named_datasets(distinct):
        site = _assign_site(file, names, read_site_name)
        paths_by_site.setdefault(site, []).append(file.path)
    return dict(sorted(paths_by_site.items()))
