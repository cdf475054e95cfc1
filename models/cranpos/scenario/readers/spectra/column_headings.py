"""Telling from their headings which columns of a spectrum hold frequencies, levels and nodes.

Several functions take `descriptions`, which maps the index of each numeric column to its heading,
followed by any unit that is written in or beside its first cell. A node is the receiver that
measured a row.
"""

import re
from collections.abc import Sequence

from cranpos.scenario.readers.spectra.level_units import find_frequency_unit_hz, find_level_unit
from cranpos.scenario.readers.tables.headings import MAX_HEADING_LENGTH
from cranpos.scenario.readers.tables.sheets import joined_words, words

_FREQUENCY_PREFIXES = ("freq", "offset", "hz", "khz", "mhz", "ghz")
_LEVEL_PREFIXES = (
    "level", "power", "pwr", "psd", "amp", "trace", "mag", "noise", "signal", "density", "rssi",
)  # fmt: skip
# A column with one of these words is in hertz, but does not hold the frequency of its row.
_BANDWIDTH_WORDS = {
    "rbw", "vbw", "bw", "bandwidth", "width", "step", "span", "spacing", "resolution", "rate",
}  # fmt: skip
_LOWER_EDGE_WORDS = {"start", "low", "lower", "lo", "min", "from", "begin"}
_UPPER_EDGE_WORDS = {"stop", "end", "high", "upper", "hi", "max", "to"}
# A column with one of these words may be in decibels, but does not hold the measured level.
_NOT_LEVEL_WORDS = {
    "snr", "sinr", "cnr", "rsrq", "margin", "gain", "attenuation", "att", "threshold", "limit",
    "ref", "reference",
    "std", "stdev", "stddev", "sd", "sigma", "deviation", "var", "variance", "occupancy", "count",
    "figure",
}  # fmt: skip

# The lower the rank of a statistic, the nearer it is to the mean power.
_MEAN_RANK = 0
_UNSTATED_RANK = 1
_MEDIAN_RANK = 2
_EXTREME_RANK = 3
_RANK_BY_STATISTIC = {
    **dict.fromkeys(("mean", "avg", "ave", "average", "rms"), _MEAN_RANK),
    **dict.fromkeys(("median", "med", "p50"), _MEDIAN_RANK),
    **dict.fromkeys(
        ("min", "minimum", "max", "maximum", "peak", "pk", "hold", "minhold", "maxhold"),
        _EXTREME_RANK,
    ),
}
_PERCENTILE = re.compile(r"[pq]\d\d?")
# These words and units fit any level, so they do not tell one measured quantity from another.
_GENERIC_LEVEL_WORD = re.compile(
    r"level|power|pwr|psd|amp\w*|mag\w*|density|rssi|db\w*|[munp]?w|per|\d*[kmg]?hz"
)
_NODE_HEADING = re.compile(
    r"(node|sensor|site|station|receiver|rx|device|gateway|gw|monitor|probe|radio|host|location"
    r"|antenna|anchor|ru|ap)(id|name|no|number|serial)?|id|name|serial"
)

_BEFORE_LEVEL_UNIT = re.compile(
    r"(?<=[a-z\d])(?=(?i:db(?:m|w|uv|µv|mv|fs)?(?:per)?(?:[kmg]?hz)?)(?![a-zA-Z]))"  # powerDbm
    r"|(?<=[A-Z])(?=dB|DBM)"  # RSSIdBm
    r"|(?<=[a-z])(?=(?:m[W]|M[wW]|uW|(?<![munp])W)(?![a-z]))"  # powerMw
)
_DENSITY_WITHOUT_SLASH = re.compile(r"(db(?:m|w|uv)?)(?:per)?([kmg]?hz)", re.IGNORECASE)
# A small m or g before "Hz" is the end of the word, as in "fromHz", and not a prefix of the unit.
_WORD_ENDING_IN_HERTZ = re.compile(
    r"(?<![a-zA-Z])(?P<word>[a-zA-Z]*?)(?P<unit>[kKMG]?H[zZ]|[kKmMgG]?hz)(?![a-zA-Z])"
)
_BEFORE_CAPITALIZED_WORD = re.compile(r"(?<=[a-z]{2})(?=[A-Z][a-z]{2})|(?<=\bf)(?=[A-Z][a-z]{2})")


def separate_words(heading: str) -> str:
    """Put spaces between the words and the unit of a heading: "avgPowerDbm" is "avg Power Dbm"."""
    text = _BEFORE_LEVEL_UNIT.sub(" ", heading[:MAX_HEADING_LENGTH])
    text = _DENSITY_WITHOUT_SLASH.sub(r"\1/\2", text)
    text = _WORD_ENDING_IN_HERTZ.sub(
        lambda match: f"{match['word']} {match['unit']}".lstrip(), text
    )
    return _BEFORE_CAPITALIZED_WORD.sub(" ", text)


def is_node_heading(heading: str) -> bool:
    """Tell whether a heading is one such as "node", "sensor_id" or "site"."""
    return bool(_NODE_HEADING.fullmatch(joined_words(heading)))


def _has_word_starting(text: str, prefixes: tuple[str, ...]) -> bool:
    return any(word.startswith(prefixes) for word in words(text))


def frequency_candidates(descriptions: dict[int, str]) -> list[int]:
    """Return the columns that may hold the frequency. A centre is preferred to edges and widths."""
    candidates = [
        column
        for column, text in descriptions.items()
        if _has_word_starting(text, _FREQUENCY_PREFIXES) and not find_level_unit(text)
    ]
    without_widths = [
        column for column in candidates if _BANDWIDTH_WORDS.isdisjoint(words(descriptions[column]))
    ]
    if without_widths:
        candidates = without_widths
    edges = edge_columns(descriptions)
    centres = [column for column in candidates if column not in edges]
    return centres if centres else list(edges[:1])


def edge_columns(descriptions: dict[int, str]) -> tuple[int, ...]:
    """Return the columns of each bin's lower and upper frequency, or () without such a pair."""
    edge_words = {column: _edge_word(text) for column, text in descriptions.items()}
    lower = [column for column, word in edge_words.items() if word in _LOWER_EDGE_WORDS]
    upper = [column for column, word in edge_words.items() if word in _UPPER_EDGE_WORDS]
    if len(lower) == 1 and len(upper) == 1:
        return (lower[0], upper[0])
    return ()


def _edge_word(description: str) -> str | None:
    """Return the one word that qualifies a frequency, as "low" does in "freq_low_mhz"."""
    text = re.sub(r"(?i)^f(?=start|stop|low|high|min|max)", "f ", description)
    all_words = [word for word in words(text) if word not in ("f", "bin") and not word.isdigit()]
    qualifiers = [word for word in all_words if not word.startswith(_FREQUENCY_PREFIXES)]
    if len(qualifiers) != 1:
        return None
    # A bare "min" or "high" could be a level, whereas "start" and "stop" can only be frequencies.
    mentions_frequency = len(all_words) > 1
    if mentions_frequency or qualifiers[0] in ("start", "stop", "end"):
        return qualifiers[0]
    return None


def rbw_column(descriptions: dict[int, str]) -> int | None:
    """Return the column of the resolution bandwidth, if there is one that has a unit."""
    for column, text in descriptions.items():
        if "rbw" in words(text) and find_frequency_unit_hz(text):
            return column
    return None


def level_candidates(descriptions: dict[int, str], headings: Sequence[str]) -> list[int]:
    """Return the columns that may hold the level. The mean is preferred to other statistics."""
    possible = [
        column
        for column, text in descriptions.items()
        if _NOT_LEVEL_WORDS.isdisjoint(words(text)) and not is_node_heading(headings[column])
    ]
    likely = [column for column in possible if _names_level(descriptions[column], headings[column])]
    if likely:
        return _nearest_to_mean(likely, headings)
    if possible:
        return possible
    return list(descriptions)


def _names_level(description: str, heading: str) -> bool:
    return (
        find_level_unit(heading) is not None
        or _has_word_starting(description, _LEVEL_PREFIXES)
        or any(word in _RANK_BY_STATISTIC for word in words(description))
    )


def _statistic_rank(word: str) -> int | None:
    if word in _RANK_BY_STATISTIC:
        return _RANK_BY_STATISTIC[word]
    return _EXTREME_RANK if _PERCENTILE.fullmatch(word) else None


def _nearest_to_mean(columns: list[int], headings: Sequence[str]) -> list[int]:
    """Among columns of one quantity, keep those whose statistic is nearest to the mean.

    All columns are returned if they may hold different quantities, or if all are extremes. The
    caller then asks the user to choose. A heading's "telling" words are all but the generic ones.
    """
    telling_words = {}
    ranks = {}
    quantities = set()
    for column in columns:
        heading_words = words(headings[column])
        telling = [word for word in heading_words if not _GENERIC_LEVEL_WORD.fullmatch(word)]
        telling_words[column] = set(telling)
        word_ranks = [_statistic_rank(word) for word in telling]
        stated_ranks = [rank for rank in word_ranks if rank is not None]
        ranks[column] = max(stated_ranks, default=_UNSTATED_RANK)
        quantity = tuple(word for word in telling if _statistic_rank(word) is None)
        if quantity:
            quantities.add(quantity)

    lowest_rank = min(ranks.values())
    if len(quantities) > 1 or lowest_rank == _EXTREME_RANK:
        return columns
    # Beside avg_dbm, a name without a statistic, such as noise_dbm, may be another quantity.
    for column in columns:
        all_share_name = all(telling_words[column] <= other for other in telling_words.values())
        if ranks[column] == _UNSTATED_RANK and not all_share_name:
            return columns
    return [column for column in columns if ranks[column] == lowest_rank]
