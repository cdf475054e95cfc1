"""The parameters that are frozen at a design, under multipath or an adaptive quantizer, to make the model exact there.

Under multipath a site's variance is that of its best linear filter. With the filter frozen it is
clutter + sum(filter_weight / (share * m)), which is convex. Its information at any other gain is taken to be
curve * x / (1 + saturation * x), where x is its `energy` or, without multipath, its `information`.
"""

from typing import Any, NamedTuple

import numpy as np

from cranpos.model.originals import set_frozen
from cranpos.model.scaling import Scaling, scaling_of
from cranpos.physics.curves import Curves
from cranpos.physics.links import Allocation

# Of a site's mean of share * m. It is added to each bin's, to keep the reciprocal finite in a bin that is dropped.
_SLACK = 1e-3
# Of that mean in the even design. The slack falls no further, or the solver could not resolve it.
_FAINTEST = 1e-4
# Shares are scaled by this to find `saturation`. A smaller step would meet the curves' own error.
_THINNED = 0.8
# Of information against shares. At 0, `curve` and `saturation` would be infinite.
_LEAST_ELASTICITY = 1e-3
_ENDLESS = 1e30  # The variance of a silent site.


class Frozen(NamedTuple):
    """What was frozen. Arrays are `(cells,)`, or have a row for every site of the scenario."""

    kept: np.ndarray  # (cells,): share * m, of the design
    weight: np.ndarray  # (cells,)
    clutter: np.ndarray
    slack: np.ndarray
    # (sites, gains), 1/m^2: the design's information, at the gains of `Curves.shapes`
    full: np.ndarray
    thinned: np.ndarray  # the same, with smaller shares

    def level(self, scaling: Scaling, kept: np.ndarray) -> np.ndarray:
        """`(sites,)`: x, for what is `kept`."""
        if not scaling.filtered:
            return scaling.tangent(kept)[0]
        return 1 / np.maximum(
            scaling.per_site(self.weight / (kept + self.slack[scaling.site])), 1 / _ENDLESS
        )


def _table(curves: Curves) -> np.ndarray:
    assert curves.shapes is not None
    return curves.level[:, None] * curves.shapes.values[curves.row]


def _curves(scaling: Scaling, table: np.ndarray) -> Curves:
    assert scaling.unit_curves.shapes is not None
    return Curves(
        np.ones(len(table)),
        scaling.unit_curves.shapes._replace(values=table),
        np.arange(len(table)),
    )


def frozen_at(
    scaling: Scaling, allocation: Allocation, kept: np.ndarray, saturation: bool
) -> Frozen:
    """Each site's best filter and its curves, for a design that has `kept`. Finding `saturation` doubles the work."""
    problem, site = scaling.problem, scaling.site
    full = _table(problem.curves(allocation))
    thinned = _THINNED * full
    if saturation and scaling.filtered:
        thinned = _table(problem.curves(allocation._replace(share=_THINNED * allocation.share)))
    slack = _SLACK * np.maximum(
        scaling.per_site(kept) * scaling.bin_width, _FAINTEST * scaling.even_kept
    )
    information, gradient = scaling.tangent(kept)
    variance, near = 1 / np.maximum(information, 1 / _ENDLESS), kept + slack[site]
    weight = np.where(information[site] > 0, gradient * (variance[site] * near) ** 2, 1.0)
    # Sidelobes can fall faster than 1 / kept. The weights are then scaled down, so that the clutter is not negative.
    noise = scaling.per_site(weight / near)
    weight *= (variance / np.maximum(noise, variance))[site]
    return Frozen(kept, weight, np.maximum(variance - noise, 0), slack, full, thinned)


def damped(scaling: Scaling, earlier: Frozen, now: Frozen, inertia: np.ndarray) -> Frozen:
    """`now`, with each filter's shape moved only 1 - `inertia`, `(sites,)`, of the way from the `earlier` one.

    It is still exact at its design. A silent site has no filter or curve of its own, and keeps the earlier ones.
    """
    site, silent = scaling.site, now.full.max(axis=1) <= 0
    if scaling.filtered:
        moved = now._replace(
            weight=earlier.weight ** inertia[site] * now.weight ** (1 - inertia[site])
        )
        scale = moved.level(scaling, now.kept) / now.level(scaling, now.kept)
        now = now._replace(weight=moved.weight * scale[site])
    masks = (silent[site], silent[site], silent, silent, silent[:, None], silent[:, None])
    return Frozen(*map(np.where, masks, earlier, now))


def freeze_at(model: Any, frozen: Frozen, margin: float = 1.0) -> None:
    """Set the model's parameters. The information at other gains is posed as `margin` times what it is."""
    model._frozen = frozen._replace(full=margin * frozen.full, thinned=margin * frozen.thinned)
    if scaling_of(model).filtered:
        set_frozen(model, "filter_weight", list(model.cells), frozen.weight)
        for name in ("clutter", "slack"):
            set_frozen(model, name, list(model.sites), getattr(frozen, name)[list(model.sites)])
    _freeze_curves(model, list(model.curve))


def frozen_of(model: Any) -> Frozen:
    return model._frozen


def _freeze_curves(model: Any, keys: list[tuple[int, float]]) -> None:
    if not keys:
        return
    scaling, frozen, (site, gain) = (
        scaling_of(model),
        frozen_of(model),
        map(np.array, zip(*keys, strict=True)),
    )
    full, thinned = (
        _curves(scaling, table)[site].at(gain) for table in (frozen.full, frozen.thinned)
    )
    # The variance is a + b / x. Its two values give the elasticity of the information, b / (a x + b).
    elasticity = np.clip(
        (full / np.maximum(thinned, 1e-300) - 1) / (1 / _THINNED - 1), _LEAST_ELASTICITY, 1
    )
    scale = elasticity * np.maximum(frozen.level(scaling, frozen.kept)[site], 1 / _ENDLESS)
    set_frozen(
        model, "curve", keys, full / np.maximum(scaling.unit_curves[site].at(gain), 1e-300) / scale
    )
    set_frozen(model, "saturation", keys, (1 - elasticity) / scale * (full > 0))


def information_at(model: Any, sites: np.ndarray, gains: np.ndarray) -> list[Any]:
    """Expressions for each site's information at its gain, over that of the even design."""
    scaling, keys = scaling_of(model), list(zip(sites.tolist(), gains.tolist(), strict=True))
    if not scaling.curved:
        return [model.information[j] for j, _ in keys]
    _freeze_curves(model, [key for key in keys if key not in model.curve])
    if not scaling.filtered:
        return [model.curve[j, g] * model.information[j] for j, g in keys]
    return [
        model.curve[j, g] * model.energy[j] / (1 + model.saturation[j, g] * model.energy[j])
        for j, g in keys
    ]


def curves_of(model: Any) -> Curves:
    """The sites' curves at the model's variables. Under multipath they are exact only where the model was frozen."""
    scaling = scaling_of(model)
    level = np.zeros(len(scaling.information_unit))
    level[list(model.sites)] = [
        x.value or 0.0 for x in (model.energy if scaling.filtered else model.information).values()
    ]
    if not scaling.curved:
        return Curves(level * scaling.information_unit)
    frozen = frozen_of(model)
    return _curves(scaling, frozen.full).at_level(
        level / np.maximum(frozen.level(scaling, frozen.kept), 1e-300)
    )
