"""Range coding of runs of symbols, to the byte. A frame of 30 bytes cannot spare the coder's last word."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from cranpos.dsp.codec.uniform import Uniform, entropy_library

_WORD_BYTES = 4
# bytes. In a longer frame a word is under 0.5%, and not worth decoding twice for.
_WORTH_TRIMMING = 1000


def unpack(payload: bytes, runs: Sequence[tuple[Uniform, int]]) -> list[np.ndarray]:
    """The symbols of each run, which is a quantizer and a count. Missing bytes are zeros."""
    words = np.frombuffer(payload + bytes(2 * _WORD_BYTES + -len(payload) % _WORD_BYTES), ">u4")
    decoder = entropy_library().queue.RangeDecoder(words.astype(np.uint32))
    return [decoder.decode(quantizer.model, count) for quantizer, count in runs]


def pack(runs: Sequence[tuple[Uniform, np.ndarray]], most: int) -> bytes | None:
    """The code of these symbols in `most` bytes or fewer, or None where it does not fit."""
    encoder = entropy_library().queue.RangeEncoder()
    for quantizer, symbols in runs:
        encoder.encode(symbols, quantizer.model)
    payload = encoder.get_compressed().astype(">u4").tobytes()
    if len(payload) <= most:
        return payload
    if len(payload) > most + 2 * _WORD_BYTES or most > _WORTH_TRIMMING:
        return None
    # The code is a number within an interval. One of its two roundings to fewer bytes may lie in that too.
    number, counts = (
        int.from_bytes(payload[:most]),
        [(quantizer, len(symbols)) for quantizer, symbols in runs],
    )
    for rounded in (number + 1, number):
        with suppress(OverflowError, AssertionError):  # The latter is how the coder refuses a code.
            short = rounded.to_bytes(most)
            if all(map(np.array_equal, unpack(short, counts), (symbols for _, symbols in runs))):
                return short
    return None
