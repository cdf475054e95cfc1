"""The paper's information: the second moment in frequency of the signal that a site forwards.

The paper takes that moment about 0 Hz. Here it is taken about the mean frequency, because the
carrier's phase is unknown. The two agree for a symmetric spectrum.

    moment[j, order] = sum over bins of strength * offset^order * share * m
    moment[j, 1] = centre[j] * moment[j, 0]
    information[j] = moment[j, 2] - centre[j] * moment[j, 1]

`strength` is a bin's SNR and `offset` is its frequency, both in the units of scaling.py.
share * m, or `kept`, is the fraction of that SNR which is forwarded, and `centre` is the mean
frequency. A *folded* model holds only the upper half of a symmetric band.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from cranpos.model.cells import values_of
from cranpos.model.formulation import Formulation, formulation_of
from cranpos.model.scaling import TINY
from cranpos.physics.curves import InformationCurves


def moment(model: BlockData, j: int, order: int) -> Any:
    kept = [model.share[j, k] * model.m[j, k] for k in model.bins]
    return formulation_of(model).moment(j, order, kept)


def centre_definition(model: BlockData, j: int) -> Any:
    return model.moment[j, 1] == model.centre[j] * model.moment[j, 0]


def information_definition(model: BlockData, j: int) -> Any:
    if j in model.asymmetric:
        return model.information[j] == model.moment[j, 2] - model.centre[j] * model.moment[j, 1]
    return model.information[j] == model.moment[j, 2]


class LineOfSightFormulation(Formulation):
    """The paper's model. It is exact at every design."""

    auxiliary_variables: ClassVar = {"centre": (-np.inf, np.inf)}

    def add_information(self) -> None:
        model = self.model
        # A folded band has its mean at 0 Hz, and so needs only the second moment.
        folded = self.scaling.folded
        model.asymmetric = pyo.Set(
            initialize=[] if folded else list(model.sites), doc="sites whose mean frequency varies"
        )
        model.orders = pyo.Set(initialize=[2] if folded else [0, 1, 2], doc="of the moments")
        model.centre = pyo.Var(
            model.asymmetric, doc="f0, the mean frequency of what is forwarded, scaled"
        )
        model.information = pyo.Var(model.sites, bounds=(0, None), doc="I, in information_unit")
        model.moment = pyo.Expression(
            model.sites, model.orders, rule=moment, doc="of the forwarded signal, in frequency"
        )
        model.centre_definition = pyo.Constraint(model.asymmetric, rule=centre_definition)
        model.information_definition = pyo.Constraint(model.sites, rule=information_definition)

    def moment(self, site: int, order: int, kept: Sequence[Any]) -> Any:
        scaling = self.scaling
        cells = scaling.cells_by_site[site]
        weights = (scaling.strength[cells] * scaling.offset[cells] ** order).tolist()
        return pyo.quicksum(weight * term for weight, term in zip(weights, kept, strict=True))

    def defined_values(self, kept: np.ndarray) -> dict[str, np.ndarray]:
        scaling = self.scaling
        weight = scaling.strength * kept
        if scaling.folded:
            centre = np.zeros(scaling.site_count)
        else:
            total = np.maximum(scaling.sum_by_site(weight), TINY)
            centre = scaling.sum_by_site(weight * scaling.offset) / total
        information = scaling.sum_by_site(weight * (scaling.offset - centre[scaling.site]) ** 2)
        return {"centre": centre, "information": information}

    def information_and_gradient(self, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scaling = self.scaling
        values = self.defined_values(kept)
        gradient = scaling.strength * (scaling.offset - values["centre"][scaling.site]) ** 2
        return values["information"], gradient

    def information_at(self, sites: np.ndarray, gains: np.ndarray) -> list[Any]:
        # Information is proportional to the gain, so its ratio to the even design's is the same at
        # every gain.
        information = self.model.information
        return [information[j] for j in sites.tolist()]

    def curves(self) -> InformationCurves:
        level = np.zeros(self.scaling.site_count)
        level[self.scaling.model_sites] = values_of(self.model.information.values())
        return InformationCurves(level * self.scaling.information_unit)
