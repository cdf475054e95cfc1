"""A local search for one site's physical resource blocks (PRBs), which needs no solver.

1. Rank the radio's mantissa widths by a few patterns of sections at each.
2. At the best widths, score the baselines and a fuller set of patterns.
3. From the best of these, try random moves, and keep each one that lowers the score.

A section is a run of blocks in one OFDM symbol, and all of a site's sections have the same mantissa
width. A pattern is a regular layout of sections. The baselines are the evenly spaced patterns that
one would choose without a design (patterns.py). The cost is a squared range error, which counts
aliases: strong sidelobes far from the main lobe (range_cost.py).
"""

import numpy as np

from cranpos.design.operating_point import OperatingPoint
from cranpos.optimize.oran.patterns import Patterns
from cranpos.optimize.oran.range_cost import RangeCost
from cranpos.physics.oran.radio import ResourceGrid, Sections

# The number of widths in step 2. A plan runs the search for every site, so it must be quick.
_WIDTHS_TRIED = 3
# The number of moves in step 3, which is small for the same reason.
_RANDOM_MOVES = 150
# The weight of the penalty on any variance above that of the best baseline. It is steep, so that a
# design gives up the baselines' error bound only to escape strong aliases.
_EXCESS_VARIANCE_WEIGHT = 20
# This fraction of the mean density is added to every block, so that a pattern can reach any block.
_DENSITY_FLOOR = 1e-3

# A random move is one of four kinds, with equal chances. The two that have no name here shift a
# section, and so does a switch of the step where no switch is possible.
_MOVE_KINDS = 4
_TRANSFER_BLOCK = 0
_SWITCH_STEP = 1


class PrbAllocator:
    """The search for one site's sections. Its arguments are those of `RangeCost`."""

    def __init__(
        self, grid: ResourceGrid, operating: OperatingPoint, frame_bytes: int, max_lag_m: float
    ) -> None:
        self.grid = grid
        self.frame_bytes = frame_bytes
        self.cost = RangeCost(grid, operating, frame_bytes, max_lag_m)
        self._patterns = Patterns(grid, frame_bytes)
        self._scores: dict[Sections, float] = {}
        # The smallest variance of any baseline, which `best` sets. While it is infinite, no score
        # has the penalty on excess variance.
        self._baseline_variance = np.inf
        # The lowest score so far that includes that penalty.
        self._best_penalized_score = np.inf

    def score(self, sections: Sections) -> float:
        """Return what the search minimizes, in m^2. It is infinite if the sections do not fit.

        The score depends on the calls before it. Until `best` is called, it is the cost alone.
        From then on it includes the penalty on excess variance, except for sections whose cost
        alone already loses to the lowest score so far. So a comparison with the best sections is
        always right, but two losing sections may be ranked wrongly.
        """
        if sections not in self._scores:
            self._scores[sections] = self._compute_score(sections)
        return self._scores[sections]

    def _compute_score(self, sections: Sections) -> float:
        if not sections or not self._patterns.fits(sections):
            return np.inf
        score = self.cost.tangent(self.grid.times_sent(sections), sections[0].mantissa_bits).value
        # The penalty takes time, and is skipped for sections that have lost even without it.
        if self._baseline_variance < np.inf and score < self._best_penalized_score:
            excess_variance = max(self.cost.variance(sections) - self._baseline_variance, 0)
            score += _EXCESS_VARIANCE_WEIGHT * excess_variance
            self._best_penalized_score = min(self._best_penalized_score, score)
        return score

    def best_whole_band(self) -> Sections:
        """Return the best choice for a stack that can ask only for the whole band.

        A further symbol never harms, so there is just one candidate for each mantissa width.
        """
        candidates = [self._patterns.whole_band(width) for width in self.grid.radio.widths]
        valid = [
            sections
            for sections in candidates
            if sections and not self.grid.why_unsendable(sections)
        ]
        if not valid:
            return candidates[0]  # The caller reports what is wrong with it.
        # Every candidate has every block, so aliases do not set them apart.
        return min(valid, key=self.cost.without_aliases)

    def best_baseline(self) -> Sections:
        """Return the best of the evenly spaced sections, or an empty tuple if none fit."""
        return min(self._patterns.baselines(self.grid.radio.widths), key=self.score, default=())

    def best(self, density: np.ndarray) -> Sections:
        """Return the best sections that the search finds, or an empty tuple if none fit.

        `density`, `(blocks,)`, is where an ideal quantizer would spend its bits. The call turns on
        the penalty in `score`, for this search and for all later calls.
        """
        density = density + _DENSITY_FLOOR * density.mean()
        widths = self._best_widths(density)

        candidates = list(self._patterns.baselines(widths))
        self._baseline_variance = min(map(self.cost.variance, candidates), default=np.inf)
        self._scores.clear()  # They were computed without the penalty.
        for width in widths:
            candidates.extend(self._patterns.following(density, width, quick=False))
        best = min(candidates, key=self.score, default=())
        if not best:
            return best

        random = np.random.default_rng(0)
        for _ in range(_RANDOM_MOVES):
            neighbour = self._random_neighbour(best, random)
            if self.score(neighbour) < self.score(best):
                best = neighbour
        return best

    def _best_widths(self, density: np.ndarray) -> list[int]:
        """Return the mantissa widths whose quick patterns score best, the best first."""

        def quick_score(width: int) -> float:
            patterns = self._patterns.following(density, width, quick=True)
            return min(map(self.score, patterns), default=np.inf)

        return sorted(self.grid.radio.widths, key=quick_score)[:_WIDTHS_TRIED]

    def _random_neighbour(self, sections: Sections, random: np.random.Generator) -> Sections:
        """Return `sections` after one random move. The result need not be valid."""
        chosen, donor = random.integers(len(sections), size=2)
        kind = random.integers(_MOVE_KINDS)
        section = sections[chosen]
        moved = list(sections)
        if kind == _TRANSFER_BLOCK:
            # The donor gives up a block, and the chosen section grows at either end. If the two
            # are the same section, the second assignment replaces the first, and it only grows.
            moved[donor] = sections[donor]._replace(prbs=sections[donor].prbs - 1)
            blocks_downward = int(random.integers(2))
            start = section.start_prb - section.step * blocks_downward
            moved[chosen] = section._replace(prbs=section.prbs + 1, start_prb=start)
        elif kind == _SWITCH_STEP and section.prbs > 1 and 2 in self.grid.steps:
            moved[chosen] = section._replace(step=2 if section.step == 1 else 1)
        else:
            # The section shifts by about half of the spacing between sections.
            mean_distance = self.grid.blocks / len(sections) / 2
            distance = int(np.ceil(random.exponential(mean_distance)))
            direction = int(random.choice([-1, 1]))
            latest_start = self.grid.blocks - 1 - section.step * (section.prbs - 1)
            start = int(np.clip(section.start_prb + distance * direction, 0, latest_start))
            moved[chosen] = section._replace(start_prb=start)
        return tuple(sorted(section for section in moved if section.prbs > 0))
