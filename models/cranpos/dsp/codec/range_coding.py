"""Range coding of quantized symbols, to the byte.

The library's coder writes whole words of four bytes, which a frame of 30 bytes cannot spare. So a
code that is slightly too long is cut to the available bytes, provided that it still decodes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cranpos.dsp.codec.uniform_quantizers import UniformQuantizer, entropy_library

_WORD_BYTES = 4
# The coder's state has two words. The decoder reads that far ahead, and no more can be cut off.
_STATE_BYTES = 2 * _WORD_BYTES
# Longer codes are not trimmed. A word is under 0.5% of them, which is not worth a trial decoding.
_MAX_TRIMMED_BYTES = 1000


class SymbolRun(NamedTuple):
    """Consecutive symbols that come from one quantizer."""

    quantizer: UniformQuantizer
    symbols: np.ndarray


def range_encode(runs: Sequence[SymbolRun], max_bytes: int) -> bytes | None:
    """Return the code of `runs` in at most `max_bytes`, or None if it does not fit."""
    encoder = entropy_library().queue.RangeEncoder()
    for run in runs:
        encoder.encode(run.symbols, run.quantizer.entropy_model)
    code = encoder.get_compressed().astype(">u4").tobytes()
    if len(code) <= max_bytes:
        return code
    if len(code) > max_bytes + _STATE_BYTES or max_bytes > _MAX_TRIMMED_BYTES:
        return None

    # A range code is a number, and any number in the coder's final interval decodes to the same
    # symbols. Rounded up or down to `max_bytes`, the code may still lie in that interval.
    rounded_down = int.from_bytes(code[:max_bytes])
    for number in (rounded_down + 1, rounded_down):
        if number.bit_length() > 8 * max_bytes:
            continue
        trimmed = number.to_bytes(max_bytes)
        if _decodes_to(trimmed, runs):
            return trimmed
    return None


def range_decode(
    code: bytes, quantizers: Sequence[UniformQuantizer], counts: Sequence[int]
) -> list[np.ndarray]:
    """Return the symbols of each run, given its quantizer and its count of symbols.

    Missing bytes count as zeros. The library raises an `AssertionError` for an invalid code.
    """
    to_whole_words = -len(code) % _WORD_BYTES
    words = np.frombuffer(code + bytes(to_whole_words + _STATE_BYTES), ">u4")
    decoder = entropy_library().queue.RangeDecoder(words.astype(np.uint32))
    return [
        decoder.decode(quantizer.entropy_model, count)
        for quantizer, count in zip(quantizers, counts, strict=True)
    ]


def _decodes_to(code: bytes, runs: Sequence[SymbolRun]) -> bool:
    quantizers = [run.quantizer for run in runs]
    counts = [len(run.symbols) for run in runs]
    try:
        decoded = range_decode(code, quantizers, counts)
    except AssertionError:
        return False
    return all(
        np.array_equal(symbols, run.symbols) for symbols, run in zip(decoded, runs, strict=True)
    )
