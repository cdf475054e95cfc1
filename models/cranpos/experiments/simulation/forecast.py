"""The errors to expect, as against the bound: a short simulation, so outliers, blocked links and the codec count."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy.special import betainc, betaincinv

from cranpos.design.design import Design
from cranpos.dsp.estimators.ambiguity import OUTLIER
from cranpos.errors import InputError
from cranpos.experiments.channels.model import Drawn
from cranpos.experiments.channels.replay import Replay
from cranpos.experiments.simulation.chain import Setup
from cranpos.experiments.simulation.pooled import PooledChain, Scene
from cranpos.experiments.simulation.pooled_pairs import pooled_chain
from cranpos.experiments.simulation.records import Forecast
from cranpos.physics.geometry.error import position_error
from cranpos.progress import progress

PERCENTILES = (50, 80, 90, 95, 99)
# The percentile that trials go on for, and the chance that its interval holds it.
_TAIL, _CONFIDENCE = 0.9, 0.8
# The least leaves six trials beyond that percentile.
_BATCH, _LEAST_TRIALS, _MOST_TRIALS = 20, 60, 400
_SETTLED = 1.3  # An interval whose ends are within this factor needs no more trials.
# A share of outliers: one in the least trials. If a tenth were wild, that would happen once in 70 runs.
_FEW = 0.03
# One that stays wider than this allows no figure: either end is twice or half of its middle.
_CLIFF = 4.0
_WORK = 4000  # In the units of `PooledChain.work`. It is about what a `solve` command takes.


def _trial(chain: PooledChain, scene: Scene) -> tuple[float, float]:
    """The error, and the design's bound at that target."""
    design, layout, point, sites = (
        chain.setup.design,
        chain.layout,
        scene.target_m[None],
        chain.taking_part(scene),
    )
    error, curves = chain.error(scene), design.curves[design.problem.active]
    bound = float(position_error(layout, curves, point)[0])
    # The others would sharpen a good fix as they do the bound, and mend no outlier.
    if len(sites) < len(layout.sites):
        fewer = float(position_error(layout.only(sites), curves[sites], point)[0])
        error *= bound / fewer if error < OUTLIER * fewer < np.inf else 1
    return error, bound


def _summary(errors: np.ndarray, bounds: np.ndarray) -> Forecast:
    count, logs = len(errors), np.log(np.maximum(np.sort(errors), 1e-300))
    edges = np.arange(count + 1) / count

    def percentile(share: float) -> float:
        """Harrell and Davis's estimate. It weighs all ranks near the share, and so is steadier than any one."""
        return float(
            np.exp(np.diff(betainc(share * (count + 1), (1 - share) * (count + 1), edges)) @ logs)
        )

    ends = betaincinv(
        _TAIL * (count + 1),
        (1 - _TAIL) * (count + 1),
        [(1 - _CONFIDENCE) / 2, (1 + _CONFIDENCE) / 2],
    )
    low, high = np.exp(np.quantile(logs, ends)).tolist()
    note = None
    if high > _CLIFF * low:
        note = "about one fix in ten is an outlier, so the 90th percentile could be that of a good fix or of a wild one"
    found = {str(p): percentile(p / 100) for p in PERCENTILES}
    return Forecast(found, (low, high), float(np.mean(errors > OUTLIER * bounds)), errors, note)


def forecasts(chain: PooledChain, most_trials: int | None = None) -> Iterator[Forecast]:
    """After each batch of trials, until the 90th percentile is settled or the work allowed is done."""
    most = most_trials or int(np.clip(_WORK / chain.work, _LEAST_TRIALS, _MOST_TRIALS))
    done: list[tuple[float, float]] = []
    with progress("Forecasting", most) as step:
        for number in range(most):
            done.append(_trial(chain, chain.scene(number)))
            step("")
            if len(done) % _BATCH == 0 or len(done) == most:
                yield (found := _summary(*np.transpose(done)))
                # Where there are outliers, a narrow interval is most often a lucky run of few, and so too low.
                is_settled = (
                    found.interval_m[1] < _SETTLED * found.interval_m[0]
                    and found.outlier_share < _FEW
                )
                if len(done) >= _LEAST_TRIALS and is_settled:
                    return


@lru_cache(maxsize=2)  # A summary, its warnings and a page all ask for the same one.
def _forecast(setup: Setup) -> Forecast:
    try:
        *_, found = forecasts(pooled_chain(setup))
    except InputError as error:  # What `simulate` refuses has no outcome to forecast.
        return Forecast.none(str(error).rstrip("."))
    return found


def forecast(design: Design, channels: Drawn | Replay | None = None) -> Forecast:
    """For targets and channels as `simulate` takes them: by default, all over the region and from its environment."""
    return _forecast(Setup(design, channels or Drawn(design.problem.links.environment)))
