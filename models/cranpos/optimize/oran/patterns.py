"""Regular layouts of sections that fit one O-RAN site's link. The local search starts from them.

A pattern has a number of sections of nearly equal length, dealt out in turn to a number of symbols.
Their middles lie at the quantiles of a density over the band.

A section is a run of resource blocks in one OFDM symbol. With a `step` of 2 it takes every other
block. A stack is the software at the central unit, and may accept less than O-RAN allows. A fix is
one estimate of the position, and an alias is a sidelobe far from the correlation's main lobe.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from cranpos.physics.oran.block_float import block_bytes
from cranpos.physics.oran.numerology import SYMBOLS_PER_SLOT
from cranpos.physics.oran.radio import MIN_PACKET_BYTES, ResourceGrid, Section, Sections

# Patterns are tried with sections of these multiples of the shortest section's bytes.
_LENGTH_FACTORS = (1, 1.3, 2, 4)
# They are also tried with this many numbers of symbols, from the fewest that hold the bytes.
_SYMBOL_COUNTS = 4
# Each section is moved at random within this fraction of its quantile's interval, since evenly
# spaced sections have aliases.
_JITTER = 0.9
# A further symbol is used once the bytes would fill a tenth of it.
_ROUND_SYMBOLS_UP = 0.9
# Quantiles this near 0 and 1 are the first and the last block.
_EDGE_QUANTILE = 1e-9


class Patterns:
    """The patterns for a link that carries `frame_bytes` for each fix.

    In every method, `width` is the mantissa's width in bits. An empty tuple stands for a pattern
    that does not fit.
    """

    def __init__(self, grid: ResourceGrid, frame_bytes: int) -> None:
        self._grid = grid
        self._frame_bytes = frame_bytes

    def fits(self, sections: Sections) -> bool:
        """Return whether the radio can send `sections`, and the link can carry them."""
        if self._grid.why_unsendable(sections):
            return False
        return self._grid.wire_bytes(sections) <= self._frame_bytes

    def whole_band(self, width: int) -> Sections:
        """Return as many symbols of the whole band as the link carries."""
        grid = self._grid
        symbols = self._frame_bytes // grid.wire_bytes(grid.whole_band_sections(1, width))
        return grid.whole_band_sections(min(symbols, grid.symbols), width)

    def baselines(self, widths: Iterable[int]) -> Iterator[Sections]:
        """Yield, for each width, the two layouts that one would choose without a design.

        They are as many evenly spaced sections as the radio takes, and one range in each symbol.
        """
        flat = np.ones(self._grid.blocks)
        for width in widths:
            symbols = self._min_symbols(width)
            max_count = self._max_sections(width, symbols)
            min_count = symbols * self._min_sections_per_symbol(width)
            for count in (max_count, min_count):
                if count < symbols:
                    continue
                sections = self._pattern(width, symbols, count, step=1, density=flat, jitter=0)
                if sections:
                    yield sections

    def following(self, density: np.ndarray, width: int, quick: bool) -> Iterator[Sections]:
        """Yield patterns that follow `density`, `(blocks,)`. If `quick`, yield only a few."""
        min_symbols = self._min_symbols(width)
        if quick:
            symbol_counts = [min_symbols, min_symbols + _SYMBOL_COUNTS - 1]
        else:
            symbol_counts = list(range(min_symbols, min_symbols + _SYMBOL_COUNTS))
        length_factors = (1,) if quick else _LENGTH_FACTORS

        for symbols in symbol_counts:
            if symbols > self._grid.symbols:
                break
            counts = {self._max_sections(width, symbols, factor) for factor in length_factors}
            for count in sorted(counts):
                if count < symbols:
                    continue
                for step in self._grid.steps:
                    yield self._pattern(width, symbols, count, step, density, _JITTER)

    def _pattern(
        self, width: int, symbols: int, count: int, step: int, density: np.ndarray, jitter: float
    ) -> Sections:
        """Return `count` sections in `symbols` symbols, with as many blocks as will fit."""
        grid = self._grid
        payload_bytes = self._frame_bytes - grid.header_bytes(symbols, count)
        max_blocks = min(
            payload_bytes // block_bytes(width),
            count * grid.longest_section(width),
            symbols * grid.blocks // step,
        )
        middles = _middle_blocks(density, count, jitter)
        # Padding and split packets cost bytes that are not counted above, so fewer blocks may fit.
        for total_blocks in range(max_blocks, count - 1, -1):
            lengths = np.diff(np.arange(count + 1) * total_blocks // count)
            sections: Sections = ()
            for symbol in range(symbols):
                dealt = slice(symbol, None, symbols)
                sections += self._lay_out_symbol(
                    symbol, middles[dealt].tolist(), lengths[dealt].tolist(), step, width
                )
            if self.fits(sections):
                return sections
        return ()

    def _lay_out_symbol(
        self, symbol: int, middles: list[int], lengths: list[int], step: int, width: int
    ) -> Sections:
        """Return sections of these `lengths`, as near their `middles` as they fit."""
        sections = []
        first_free = 0
        blocks_to_place = sum(lengths)
        for middle, length in zip(middles, lengths, strict=True):
            # The section must leave room in the band for those that follow it.
            latest_start = self._grid.blocks - step * blocks_to_place + step - 1
            start = min(max(middle - step * length // 2, first_free), latest_start)
            sections.append(
                Section(symbol=symbol, start_prb=start, prbs=length, step=step, mantissa_bits=width)
            )
            first_free = start + step * length
            blocks_to_place -= length
        return tuple(sections)

    def _min_symbols(self, width: int) -> int:
        """Return how many symbols it takes to use the link's bytes."""
        grid = self._grid
        bytes_per_symbol = grid.packet_header_bytes + block_bytes(width) * grid.blocks
        symbols = self._frame_bytes / bytes_per_symbol + _ROUND_SYMBOLS_UP
        return int(np.clip(symbols, 1, grid.symbols))

    def _max_sections(self, width: int, symbols: int, length_factor: float = 1) -> int:
        """Return how many sections fit, if each has `length_factor` times the fewest bytes."""
        grid = self._grid
        radio = grid.radio
        shortest_bytes = grid.section_header_bytes + block_bytes(width)
        if radio.shared_packets:
            affordable = (self._frame_bytes - grid.packet_header_bytes * symbols) // shortest_bytes
        else:
            affordable = self._frame_bytes // max(
                grid.packet_header_bytes + shortest_bytes, MIN_PACKET_BYTES
            )

        radio_limit = symbols * min(radio.most_sections, grid.blocks)
        stack_limit = radio.limits.max_sections_per_slot
        if symbols > SYMBOLS_PER_SLOT:
            # A pattern gives each symbol the same number of sections, or one more.
            stack_limit = stack_limit // SYMBOLS_PER_SLOT * symbols
        return min(int(affordable / length_factor), radio_limit, stack_limit)

    def _min_sections_per_symbol(self, width: int) -> int:
        """Return 1, unless one range would need more packets than the stack puts together."""
        grid = self._grid
        blocks = min(self._frame_bytes // block_bytes(width), grid.blocks)
        needed = math.ceil(blocks / grid.longest_section(width))
        return min(max(needed, 1), grid.radio.most_sections)


def _middle_blocks(density: np.ndarray, count: int, jitter: float) -> np.ndarray:
    """Return `count` blocks at quantiles of `density`. Without jitter they span the band."""
    if jitter == 0 and count > 1:
        quantiles = np.linspace(_EDGE_QUANTILE, 1 - _EDGE_QUANTILE, count)
    else:
        offsets = jitter * np.random.default_rng(count).uniform(-0.5, 0.5, count)
        quantiles = (np.arange(count) + 0.5 + offsets) / count
    return np.searchsorted(density.cumsum() / density.sum(), quantiles)
