"""Moving between an allocation and the model's variables."""

from collections.abc import Container, Iterable
from typing import Any, NamedTuple

import numpy as np

from cranpos.model.circles import settle_circles
from cranpos.model.multipath import freeze_at, frozen_at, frozen_of
from cranpos.model.originals import built
from cranpos.model.scaling import scaling_of
from cranpos.model.unknown_waveform import freeze_joint
from cranpos.model.unknown_waveform_tangent import Anchor
from cranpos.physics.links import Allocation, logistic

# A start closer than this to n = 0 gains nothing, and makes the gradient of log(n) unmanageable.
LEAST_START_N = 1e-8


class Cells(NamedTuple):
    """The values of the model's variables, each `(cells,)`."""

    share: np.ndarray
    m: np.ndarray
    n: np.ndarray

    @property
    def kept(self) -> np.ndarray:
        return self.share * self.m


def values_of(variables: Iterable[Any]) -> np.ndarray:
    return np.array([variable.value or 0.0 for variable in variables], dtype=float)


def store(variables: Iterable[Any], values: np.ndarray) -> None:
    """Fixed variables keep their values, and so do those whose new value is NaN."""
    for variable, value in zip(variables, values.tolist(), strict=True):
        if not variable.fixed and value == value:
            variable.set_value(value, True)


def read_cells(model: Any) -> Cells:
    share, m, n = (values_of(built(model, name).members) for name in Cells._fields)
    return Cells(np.clip(share, 0, 1), np.maximum(m, 0), np.maximum(n, 1e-300))


def store_cells(model: Any, cells: Cells) -> None:
    for name, values in zip(Cells._fields, cells, strict=True):
        store(built(model, name).members, values)


def derive(model: Any, kept: np.ndarray, defined: np.ndarray | bool = True) -> None:
    """Set the information, and what it stands on, at the sites that are `defined`, `(sites,)`."""
    scaling = scaling_of(model)
    if scaling.filtered:
        energy = frozen_of(model).level(scaling, kept)
        found = {"energy": energy, "information": energy / (1 + frozen_of(model).clutter * energy)}
    else:
        found = {"centre": scaling.centres(kept), "information": scaling.tangent(kept)[0]}
    for name, values in found.items():
        store(
            model.component(name).values(),
            np.where(defined, values, np.nan)[list(model.component(name))],
        )


def freeze(model: Any, cells: Cells, saturation: bool = True) -> None:
    """Make the model exact at `cells`, at every gain."""
    if scaling_of(model).joint:
        freeze_joint(model, Anchor(*(part.reshape(len(model.sites), -1) for part in cells)))
    elif scaling_of(model).curved:
        freeze_at(
            model,
            frozen_at(scaling_of(model), allocation_from(model, cells), cells.kept, saturation),
        )


def cells_from(model: Any, allocation: Allocation, least_n: float = LEAST_START_N) -> Cells:
    scaling = scaling_of(model)
    share, log_ratio = (
        array[scaling.site, scaling.bin] for array in scaling.problem.at_operating_gain(allocation)
    )
    log_ratio = np.where(share > 0, np.minimum(log_ratio, -np.log(least_n)), -np.inf)
    # Where a bin is held whole, a coarser quantizer keeps as much as a part of the bin would.
    held = np.array(
        [variable.fixed and variable.value == 1 for variable in built(model, "share").members]
    )
    with np.errstate(divide="ignore"):
        coarser = np.log(share * logistic(log_ratio) / (1 - share + share * logistic(-log_ratio)))
    log_ratio = np.where(held & (share < 1), coarser, log_ratio)
    return Cells(np.where(held, 1.0, share), logistic(log_ratio), logistic(-log_ratio))


def settle_epigraph(model: Any, edited: Container[int] = (), least_t: float = 0.0) -> None:
    """Give their best values to t, which stays at `least_t` or more, and to all circles but the `edited`."""
    t = max(settle_circles(model, edited), least_t)
    store([model.t], np.array([t if 0 < t < np.inf else 1.0]))


def allocation_from(model: Any, cells: Cells) -> Allocation:
    """Of all sites and bins."""
    scaling = scaling_of(model)
    with np.errstate(divide="ignore"):
        log_ratio = np.log(cells.m) - np.log(cells.n)
    found = Allocation(
        scaling.unfolded(cells.share * (cells.m > 0)), scaling.unfolded(log_ratio, -np.inf)
    )
    return scaling.problem.at_peak_gain(found)
