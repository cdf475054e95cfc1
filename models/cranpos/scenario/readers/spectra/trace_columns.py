"""What the columns of a spectrum's table mean: frequency, level, and the node that measured it."""

import re
from collections.abc import Sequence

from cranpos.scenario.readers.spectra import levels
from cranpos.scenario.readers.tables.sheets import words

_FREQUENCY_WORDS = ("freq", "offset", "hz", "khz", "mhz", "ghz")
_LEVEL_WORDS = (
    "level",
    "power",
    "pwr",
    "psd",
    "amp",
    "trace",
    "mag",
    "noise",
    "signal",
    "density",
    "rssi",
)
_WIDTHS = {
    "rbw",
    "vbw",
    "bw",
    "bandwidth",
    "width",
    "step",
    "span",
    "spacing",
    "resolution",
    "rate",
}
_LOW = {"start", "low", "lower", "lo", "min", "from", "begin"}
_HIGH = {"stop", "end", "high", "upper", "hi", "max", "to"}
_NOT_LEVELS = {
    *(
        "snr",
        "sinr",
        "cnr",
        "rsrq",
        "margin",
        "gain",
        "attenuation",
        "att",
        "threshold",
        "limit",
        "ref",
        "reference",
    ),
    *(
        "std",
        "stdev",
        "stddev",
        "sd",
        "sigma",
        "deviation",
        "var",
        "variance",
        "occupancy",
        "count",
        "figure",
    ),
}
# Lower is nearer to the mean power. A heading with none of these words has a rank of 1.
_STATISTICS = {
    **dict.fromkeys(("mean", "avg", "ave", "average", "rms"), 0),
    **dict.fromkeys(("median", "med", "p50"), 2),
    **dict.fromkeys(
        ("min", "minimum", "max", "maximum", "peak", "pk", "hold", "minhold", "maxhold"), 3
    ),
}
_SAYS_NOTHING = re.compile(
    r"level|power|pwr|psd|amp\w*|mag\w*|density|rssi|db\w*|[munp]?w|per|\d*[kmg]?hz"
)
_NODE = re.compile(
    r"(node|sensor|site|station|receiver|rx|device|gateway|gw|monitor|probe|radio|host|location|antenna|anchor|ru|ap)"
    r"(id|name|no|number|serial)?|id|name|serial"
)
_BEFORE_UNIT = re.compile(
    r"(?<=[a-z\d])(?=(?i:db(?:m|w|uv|µv|mv|fs)?(?:per)?(?:[kmg]?hz)?)(?![a-zA-Z]))"
    r"|(?<=[A-Z])(?=dB|DBM)|(?<=[a-z])(?=(?:m[W]|M[wW]|uW|(?<![munp])W)(?![a-z]))"
)
# A small m or g before "Hz" ends the word, as in fromHz.
_HERTZ = re.compile(r"(?<![a-zA-Z])([a-zA-Z]*?)((?:[kKMG]?H[zZ]|[kKmMgG]?hz))(?![a-zA-Z])")


def spaced(heading: str) -> str:
    """A heading with its words and its unit set apart: "avgPowerDbm" as "avg Power Dbm"."""
    text = re.sub(
        r"(?i)(db(?:m|w|uv)?)(?:per)?([kmg]?hz)", r"\1/\2", _BEFORE_UNIT.sub(" ", heading[:200])
    )
    text = _HERTZ.sub(lambda found: f"{found[1]} {found[2]}" if found[1] else found[2], text)
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]{2})|(?<=\bf)(?=[A-Z][a-z]{2})", " ", text)


def _has(text: str, starts: tuple[str, ...]) -> bool:
    return any(word.startswith(starts) for word in words(text))


def is_node(heading: str) -> bool:
    return bool(_NODE.fullmatch("".join(words(heading))))


def frequency_columns(said: dict[int, str]) -> list[int]:
    """`said` has what is written of each column of numbers. A centre is preferred to a bin's edges and its width."""
    found = [
        n
        for n, text in said.items()
        if _has(text, _FREQUENCY_WORDS) and not levels.level_unit_in(text)
    ]
    found = [n for n in found if _WIDTHS.isdisjoint(words(said[n]))] or found
    edges = edge_columns(said)
    return [n for n in found if n not in edges] or list(edges[:1])


def edge_columns(said: dict[int, str]) -> tuple[int, ...]:
    """The columns of each bin's lower and upper frequency, or none."""

    def edge(text: str, names: set[str]) -> bool:
        rest = [
            word
            for word in words(re.sub(r"(?i)^f(?=start|stop|low|high|min|max)", "f ", text))
            if word != "f"
        ]
        rest = [word for word in rest if word != "bin" and not word.isdigit()]
        own = [word for word in rest if not word.startswith(_FREQUENCY_WORDS)]
        return (
            len(own) == 1
            and own[0] in names
            and (own != rest or own[0] in ("start", "stop", "end"))
        )

    low, high = ([n for n, text in said.items() if edge(text, names)] for names in (_LOW, _HIGH))
    return (*low, *high) if len(low) == len(high) == 1 else ()


def rbw_column(said: dict[int, str]) -> int | None:
    """The resolution bandwidth's, if it has a unit."""
    return next(
        (n for n, text in said.items() if "rbw" in words(text) and levels.frequency_unit_in(text)),
        None,
    )


def _rank(word: str) -> int | None:
    return _STATISTICS.get(word, 3 if re.fullmatch(r"[pq]\d\d?", word) else None)


def level_columns(said: dict[int, str], headings: Sequence[str]) -> list[int]:
    """The likely ones. Of several statistics of one quantity, that is the mean."""
    plain = {
        n: text
        for n, text in said.items()
        if _NOT_LEVELS.isdisjoint(words(text)) and not is_node(headings[n])
    }
    found = [
        n
        for n, text in plain.items()
        if levels.level_unit_in(headings[n])
        or _has(text, _LEVEL_WORDS)
        or _STATISTICS.keys() & words(text)
    ]
    named = {
        n: [word for word in words(headings[n]) if not _SAYS_NOTHING.fullmatch(word)] for n in found
    }
    if (
        len({tuple(word for word in name if _rank(word) is None) for name in named.values()} - {()})
        > 1
    ):
        return found
    ranks = {
        n: max((r for r in map(_rank, name) if r is not None), default=1)
        for n, name in named.items()
    }
    best = min(ranks.values(), default=3)
    # A quantity with a name of its own and no statistic, such as noise_dbm, may be another one.
    apart = [
        n
        for n in found
        if ranks[n] == 1 and named[n] and any(not set(named[n]) <= set(named[m]) for m in found)
    ]
    if best == 3 or apart:
        return found or list(plain) or list(said)
    return [n for n in found if ranks[n] == best]
