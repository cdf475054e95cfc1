"""What would mend a poor forecast. Each remedy is simulated on the forecast's own targets before it is named."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from cranpos.design.design import Design
from cranpos.errors import CranposError
from cranpos.experiments.channels.links import Link, Paths
from cranpos.experiments.channels.model import Drawn
from cranpos.experiments.simulation.chain import Setup
from cranpos.experiments.simulation.forecast import _summary, _trial
from cranpos.experiments.simulation.pooled_pairs import pooled_chain
from cranpos.experiments.simulation.records import Forecast
from cranpos.optimize.solve import solve
from cranpos.output import figure, length
from cranpos.physics.geometry.layout import Layout
from cranpos.progress import progress
from cranpos.scenario.load import load_scenario

# A remedy must bring the worst errors down to this, which is beyond what chance does.
_WORTHWHILE = 1 / 1.4
# Links that come within this of uncompressed samples are within 1.5 after allowing for sampling error.
_ENOUGH = 1.2
# At the most, for a remedy. It shares its targets with the forecast, so a comparison needs fewer.
_TRIALS = 80
# bit/s/Hz. Quantization noise is then over 20 dB under what is heard, and more adds little.
_AMPLE = 8.0
_MORE_POWER_DB, _SPREAD = 10, 0.3
_BOTH = f"uncompressed samples and {_MORE_POWER_DB} dB more power"
_UNMENDED = f"Even {_BOTH} would gain little."


@dataclass(frozen=True)
class _Improved(Drawn):
    """The environment's channels with more power, or with no obstacle in the way."""

    more_db: float = 0.0
    has_obstacles: bool = True

    def scene(
        self, layout: Layout, number: int, random: np.random.Generator
    ) -> tuple[np.ndarray, list[Link]]:
        target, links = super().scene(
            layout if self.has_obstacles else replace(layout, sight=None), number, random
        )
        louder = 10 ** (self.more_db / 20)
        return target, [
            Paths(louder * link.gains, link.ranges_m) for link in links if isinstance(link, Paths)
        ]


def _tail(errors: np.ndarray) -> float:
    """The geometric mean of the worst fifth. It is steadier than a percentile, and feels a few wild outliers."""
    return float(np.exp(np.log(np.sort(errors)[int(0.8 * len(errors)) :]).mean()))


def _reaching(goal: np.ndarray, ours: Forecast, setup: Setup) -> Forecast | None:
    """The forecast of `setup`, if its worst errors are within those of `goal`, `(trials,)`, at the same targets.

    The targets that `ours` missed most go first, so that a remedy which fails is soon known to.
    """
    chain, most = pooled_chain(setup), _tail(goal)
    # A trial still to come can only add to the tail.
    errors, bounds = np.full((2, len(goal)), np.finfo(float).tiny)
    with progress("Trials", len(goal)) as step:
        for number in np.argsort(-ours.errors_m[: len(goal)]).tolist():
            errors[number], bounds[number] = _trial(chain, chain.scene(number))
            step("")
            if _tail(errors) > most:
                return None
    return _summary(errors, bounds)


def _outcome(found: Forecast) -> str:
    percent = "50" if found.note else "90"
    return f"{percent}% of fixes are within {length(found.percentiles_m[percent], 2)}"


def _wider_links(design: Design, ours: Forecast, drawn: Drawn, uncompressed: Forecast) -> str:
    """The least doubling of every link that is about as good as no compression, by bisection."""
    capacity, (unit, scale), best = design.problem.capacity, design.rate_unit, ""
    sending = capacity[capacity > 0]
    # No solver.
    method, how = (
        ("even", ", and --method even") if design.problem.links.is_joint else ("global", "")
    )
    low, high = 0, max(int(np.ceil(np.log2(_AMPLE / sending.min()))), 1) + 1
    while high - low > 1:
        factor = 2 ** (middle := (low + high) // 2)
        wider = solve(
            load_scenario(design.scenario, {"fronthaul.capacity_bps_hz": factor * capacity}), method
        )
        if found := _reaching(_ENOUGH * uncompressed.errors_m, ours, Setup(wider, drawn)):
            rate, where = (
                (sending[0], "a link") if np.ptp(sending) == 0 else (sending.sum(), "in all")
            )
            total = f"{figure(factor * scale * rate)} {unit} {where}"
            high, best = (
                middle,
                f" With {factor:,} times the capacity, {total}{how}, {_outcome(found)}.",
            )
        else:
            low = middle
    return best


def _remedies(design: Design, ours: Forecast) -> Iterator[str]:
    """Those that work, the cheapest to build first."""
    place, scenario = design.problem.links.environment, design.scenario
    drawn = Drawn(place)

    def tried(
        other: Design = design, channels: Drawn = drawn, scheme: str = "design"
    ) -> Forecast | None:
        return _reaching(
            _WORTHWHILE * ours.errors_m[:_TRIALS], ours, Setup(other, channels, (scheme,))
        )

    links = design.problem.links
    if (
        (links.is_linear or links.is_joint)
        and design.method in ("dc", "direct", "global")
        and not design.plan
    ):
        if (
            links.is_linear
            and not design.spread
            and (found := tried(solve(scenario, "global", spread=_SPREAD)))
        ):
            yield f"The design's sidelobes are the cause: with --spread {_SPREAD}, {_outcome(found)}."
        if found := tried(solve(scenario, "even")):
            yield f"The design's sidelobes are the cause: with --method even, {_outcome(found)}."
    if found := tried(scheme="none"):
        thin = f"The links are too thin: with uncompressed samples, {_outcome(found)}."
        yield thin + _wider_links(design, ours, drawn, found)
    louder = _Improved(place, more_db=_MORE_POWER_DB)
    # Where the two together fail, power alone need not be tried.
    if both := tried(channels=louder, scheme="none"):
        if found := tried(channels=louder):
            yield f"The signal is too weak: with {_MORE_POWER_DB} dB more power, {_outcome(found)}."
        yield f"It takes both more fronthaul and more power: with {_BOTH}, {_outcome(both)}."
    clear = _Improved(place._replace(line_of_sight_m=inf), has_obstacles=False)
    if (scenario.obstacles or place.line_of_sight_m < inf) and (found := tried(channels=clear)):
        yield f"Blocked links are the cause: with a line of sight to every site, {_outcome(found)}. {_UNMENDED}"


def advice(design: Design, ours: Forecast) -> str:
    """A sentence or two, for a design whose forecast is `ours`."""
    try:
        with progress("Trying remedies"):
            return next(_remedies(design, ours), _UNMENDED)
    except CranposError as error:
        return f"No remedy could be checked: {error}"
