"""The parameters that a model with echoes or an adaptive quantizer freezes at a design. They make it exact there."""

from typing import Any

import numpy as np

from cranpos.formulation.scaling import scaling_of
from cranpos.links.curves import Curves

# A curve's shape moves a little with each round. Posing it this much lower leaves a user's limits room for that.
MARGIN = 0.998


def freeze_filter(model: Any, kept: np.ndarray, inertia: np.ndarray | float = 0.0) -> None:
    """Take each site's best filter for `kept`, `(cells,)`, or go only part of the way, by `inertia`, `(sites,)`."""
    scaling = scaling_of(model)
    site, near = scaling.site, kept + scaling.slack
    information, gradient = scaling.tangent(kept)
    variance = 1 / np.maximum(information, 1e-100)
    before = np.array([parameter.value for parameter in model.filter_weight.values()])
    inertia = np.broadcast_to(inertia, len(variance))[site]
    weight = before**inertia * (gradient * (variance[site] * near) ** 2) ** (1 - inertia)
    # Side peaks can fall faster than 1 / kept. The weights are then scaled down, so that the variance stays positive.
    noise = scaling.per_site(weight / near)
    weight *= (variance / np.maximum(noise, variance))[site]
    heard = information > 0  # A silent site has no filter of its own, and keeps its last.
    weights = zip(model.cells, np.where(heard[site], weight, before).tolist(), strict=True)
    model.filter_weight.store_values(dict(weights), check=False)
    model.clutter.store_values({j: max(float(variance[j] - noise[j]), 0.0) for j in model.sites if heard[j]})


def curves_of(model: Any, information: np.ndarray) -> Curves:
    """The model's own, at `information`, `(sites,)` in 1/m^2."""
    return model._curves.at_level(information)


def heard(model: Any, site: int, gain: float) -> Any:
    """The site's information at `gain`, over the best design's."""
    if not scaling_of(model).curved:
        return model.information[site]
    if (site, gain) not in model.curve:
        model.curve[site, gain] = float(_ratio(model, np.array([site]), np.array([gain]))[0])
    return model.curve[site, gain] * model.information[site]


def _ratio(model: Any, site: np.ndarray, gain: np.ndarray) -> np.ndarray:
    return model._curves[site].shape_at(gain) / scaling_of(model).best_curves[site].shape_at(gain)


def freeze_curves(model: Any, curves: Curves, scale: float = 1.0) -> None:
    """Take the shapes of `curves`, times `scale`. A silent site has the best design's."""
    best = scaling_of(model).best_curves
    assert curves.shapes is not None and best.shapes is not None
    values = np.where(curves.level[:, None] > 0, curves.shapes.values[curves.row], best.shapes.values[best.row])
    model._curves = Curves(curves.level, curves.shapes._replace(values=scale * values), np.arange(len(values)))
    if keys := list(model.curve):
        site, gain = map(np.array, zip(*keys, strict=True))
        model.curve.store_values(dict(zip(keys, _ratio(model, site, gain).tolist(), strict=True)), check=False)
