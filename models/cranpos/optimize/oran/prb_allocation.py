"""Allocating one site's physical resource blocks (PRBs) without a solver: a few patterns, and then a local search."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from cranpos.design.filter_iteration import OperatingPoint
from cranpos.physics.links import SPEED_OF_LIGHT
from cranpos.physics.oran.block_float import block_bytes, noise_of
from cranpos.physics.oran.numerology import SYMBOLS_A_SLOT, TONES
from cranpos.physics.oran.radio import LEAST_PACKET, Grid, Section, Sections

# Random moves, and the widths that get a full set of patterns. A plan allocates for every site, so this must be quick.
_MOVES, _WIDTHS_TRIED = 150, 3
# The penalty on a variance above that of evenly spaced blocks, or of one range. It is steep, so that a design gives
# up the baselines' bound only to escape strong aliases.
_BEHIND_BASELINES = 20
# Multipath blurs a sidelobe's margin under the main lobe, as if a site had no more SNR than this.
_TRUSTED = 100.0
# This share of the multipath's power is later than its model allows. It acts as a noise that all of a block's tones
# share, so more blocks beat wider mantissas.
_UNMODELLED = 0.03
_LONGER = (1, 1.3, 2, 4)  # The patterns' sections, over the shortest that there can be.
_NEAR_LOBES = 8  # The operating point's own cost counts the sidelobes up to here.


class Cost(NamedTuple):
    value: float  # m^2: the variance of the range, with the sidelobe penalty
    fall: np.ndarray  # (blocks,): by how much that falls if the block is sent in one more symbol


class PrbAllocator:
    """`operating` is the operating point of the one site. Sidelobes count up to `reach_m` from the main lobe."""

    def __init__(
        self, grid: Grid, operating: OperatingPoint, frame_bytes: int, reach_m: float
    ) -> None:
        self.grid, self.operating, self.frame_bytes = grid, operating, frame_bytes
        frequency = operating.links.frequency_hz
        step_m = SPEED_OF_LIGHT / np.ptp(frequency) / 4
        farthest = min(reach_m, SPEED_OF_LIGHT / (frequency[1] - frequency[0]) / 2)
        self._lags_m = (
            np.arange(4 * _NEAR_LOBES * operating.links.has_multipath + 3, farthest / step_m)
            * step_m
        )
        self._areas = self._lags_m * step_m
        self._phasors = np.exp(
            2j * np.pi / SPEED_OF_LIGHT * np.outer(frequency, self._lags_m)
        ).astype(np.complex64)
        self._whole = operating.links.energy(operating.links.unquantized(), operating.gain)[0]
        self._scores: dict[Sections, float] = {}
        self._to_match = self._least = np.inf

    def _kept_once(self, width: int, unmodelled: float) -> np.ndarray:
        links = self.operating.links
        noise = noise_of(width, self.grid.radio.rounding) + TONES * unmodelled * (
            1 - links.signal_model.direct_share
        )
        return 1 / (1 + noise * (1 + self.operating.gain[0] * links.snr[0])) / self.grid.symbols

    def _variance(self, sections: Sections) -> float:
        """m^2, as the design's bound has it."""
        kept = self.grid.sent(sections) * self._kept_once(sections[0].mantissa_bits, 0)
        return float(self.operating.cost_of(kept[None]).variance[0])

    def _bound_cost(self, sections: Sections) -> float:
        """m^2: the same with its sidelobe penalty. Where every choice has every block, nothing else sets them apart."""
        kept = self.grid.sent(sections) * self._kept_once(sections[0].mantissa_bits, 0)
        return float(self.operating.cost_of(kept[None]).total[0])

    def cost(self, times: np.ndarray, width: int) -> Cost:
        """Of sending each block in `times`, `(blocks,)`, symbols. Evenly spaced blocks alias, so far lags count too."""
        from scipy.special import ndtr

        once = self._kept_once(width, _UNMODELLED)
        cost, energy = self.operating.cost_of((times * once)[None]), self._whole * once
        most_blocks = min(self.frame_bytes / block_bytes(width), len(times) * self.grid.symbols)
        energy *= min(1, _TRUSTED / (energy.max() * most_blocks))
        used = np.flatnonzero(times)
        correlation = (times * energy)[used].astype(np.complex64) @ self._phasors[used]
        sigmas = np.sqrt(np.maximum(times @ energy - np.abs(correlation), 1e-6))
        near = np.flatnonzero(sigmas < 7)
        slope = (
            self._areas[near]
            * np.exp(-(sigmas[near] ** 2) / 2)
            / (2 * np.sqrt(2 * np.pi) * sigmas[near])
        )
        fall = energy * (
            (1 - (self._phasors[:, near] * np.exp(-1j * np.angle(correlation[near]))).real) @ slope
        )
        return Cost(float(cost.total[0] + self._areas @ ndtr(-sigmas)), cost.fall[0] * once + fall)

    def score(self, sections: Sections) -> float:
        """m^2: what the search minimizes. It is infinite for sections that the radio or the link cannot carry."""
        if sections not in self._scores:
            self._scores[sections] = np.inf
            if (
                sections
                and not self.grid.fault(sections)
                and self.grid.wire_bytes(sections) <= self.frame_bytes
            ):
                cost = self.cost(self.grid.sent(sections), sections[0].mantissa_bits).value
                if cost < self._least and self._to_match < np.inf:  # Any other has lost already.
                    cost += _BEHIND_BASELINES * max(self._variance(sections) - self._to_match, 0)
                    self._least = min(self._least, cost)
                self._scores[sections] = cost
        return self._scores[sections]

    def _pattern(
        self, width: int, symbols: int, count: int, step: int, density: np.ndarray, jitter: float
    ) -> Sections:
        """`count` sections over `symbols`, about the quantiles of `density`, as long as the bytes allow."""
        grid, random = self.grid, np.random.default_rng(count)
        room = (self.frame_bytes - grid.header_bytes(symbols, count)) // block_bytes(width)
        room = min(room, count * grid.longest_section(width))
        ranks = (np.arange(count) + 0.5 + jitter * random.uniform(-0.5, 0.5, count)) / count
        ranks = ranks if jitter or count == 1 else np.linspace(1e-9, 1 - 1e-9, count)
        middles = np.searchsorted(density.cumsum() / density.sum(), ranks)
        for total in range(min(room, symbols * grid.blocks // step), count - 1, -1):
            lengths, found = np.diff(np.arange(count + 1) * total // count), []
            for symbol in range(symbols):
                own, free = lengths[symbol::symbols].tolist(), 0
                for n, (middle, length) in enumerate(
                    zip(middles[symbol::symbols].tolist(), own, strict=True)
                ):
                    start = min(
                        max(middle - step * length // 2, free),
                        grid.blocks - step * sum(own[n:]) + step - 1,
                    )
                    found.append(Section(symbol, start, length, step, width))
                    free = start + step * length
            if not grid.fault(found) and grid.wire_bytes(found) <= self.frame_bytes:
                return tuple(found)
        return ()

    def _symbols_needed(self, width: int) -> int:
        whole = self.grid.packet_header + block_bytes(width) * self.grid.blocks
        return int(np.clip(self.frame_bytes / whole + 0.9, 1, self.grid.symbols))

    def _most_sections(self, width: int, symbols: int, longer: float = 1) -> int:
        """With about `longer` times the bytes of the shortest section."""
        grid, radio = self.grid, self.grid.radio
        shortest = grid.section_header + block_bytes(width)
        if radio.shared_packets:
            affordable = (self.frame_bytes - grid.packet_header * symbols) // shortest
        else:
            affordable = self.frame_bytes // max(grid.packet_header + shortest, LEAST_PACKET)
        # A pattern gives each symbol the same number of sections, or one more.
        held = radio.limits.sections_a_slot
        held = held if symbols <= SYMBOLS_A_SLOT else held // SYMBOLS_A_SLOT * symbols
        return min(int(affordable / longer), symbols * min(radio.most_sections, grid.blocks), held)

    def _fewest_sections(self, width: int) -> int:
        """In a symbol. It is 1 unless a range that long would need more packets than the stack puts together."""
        blocks = min(self.frame_bytes // block_bytes(width), self.grid.blocks)
        return min(
            max(-(-blocks // self.grid.longest_section(width)), 1), self.grid.radio.most_sections
        )

    def whole_symbols(self) -> Sections:
        """The best of all that a stack can ask for if it takes only the whole band. A further symbol never harms."""
        grid, found = self.grid, []
        for width in grid.radio.widths:
            symbols = self.frame_bytes // grid.wire_bytes(grid.whole_band(1, width))
            found.append(grid.whole_band(min(symbols, grid.symbols), width))
        return min(
            (own for own in found if own and not grid.fault(own)),
            key=self._bound_cost,
            default=found[0],
        )

    def baselines(self, widths: Iterable[int]) -> Iterator[Sections]:
        """At each width: as many evenly spaced sections as the radio takes, and one range in each symbol."""
        for width in widths:
            symbols = self._symbols_needed(width)
            for count in (
                self._most_sections(width, symbols),
                symbols * self._fewest_sections(width),
            ):
                if count >= symbols and (
                    found := self._pattern(width, symbols, count, 1, np.ones(self.grid.blocks), 0)
                ):
                    yield found

    def _patterns(self, width: int, density: np.ndarray, quick: bool) -> Iterator[Sections]:
        fewest = self._symbols_needed(width)
        for symbols in range(fewest, min(fewest + 4, self.grid.symbols + 1))[:: 3 if quick else 1]:
            counts = {
                self._most_sections(width, symbols, each) for each in ((1,) if quick else _LONGER)
            }
            for count in sorted(count for count in counts if count >= symbols):
                yield from (
                    self._pattern(width, symbols, count, step, density, 0.9)
                    for step in self.grid.steps
                )

    def _moved(self, sections: Sections, random: np.random.Generator) -> Sections:
        moved, (n, other) = list(sections), random.integers(len(sections), size=2)
        kind, own = random.integers(4), sections[n]
        if kind == 0:
            moved[other] = moved[other]._replace(prbs=moved[other].prbs - 1)
            moved[n] = own._replace(
                prbs=own.prbs + 1, start_prb=own.start_prb - own.step * int(random.integers(2))
            )
        elif kind == 1 and own.prbs > 1 and 2 in self.grid.steps:
            moved[n] = own._replace(step=3 - own.step)
        else:
            shift = int(np.ceil(random.exponential(self.grid.blocks / len(sections) / 2))) * int(
                random.choice([-1, 1])
            )
            last = self.grid.blocks - 1 - own.step * (own.prbs - 1)
            moved[n] = own._replace(start_prb=int(np.clip(own.start_prb + shift, 0, last)))
        return tuple(sorted(section for section in moved if section.prbs))

    def best(self, density: np.ndarray) -> Sections:
        """`density`, `(blocks,)`, is where an ideal quantizer would spend its bits."""
        widths, density = self.grid.radio.widths, density + 1e-3 * density.mean()
        first = {
            w: min(self._patterns(w, density, True), key=self.score, default=()) for w in widths
        }
        widths = sorted(widths, key=lambda width: self.score(first[width]))[:_WIDTHS_TRIED]
        baselines = list(self.baselines(widths))
        self._to_match = min(map(self._variance, baselines), default=np.inf)
        self._scores.clear()
        patterns = [found for width in widths for found in self._patterns(width, density, False)]
        best = min(baselines + patterns, key=self.score, default=())
        random = np.random.default_rng(0)
        for _ in range(_MOVES * bool(best)):
            best = min(best, self._moved(best, random), key=self.score)
        return best
