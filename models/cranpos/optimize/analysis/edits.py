"""Which of a model's own constraints and expressions are still as `build_model` made them.

`model/paper.py` states the model, and defines m, n, t and the circles. h is ln(1 + peak_snr * m),
the concave part of a bin's rate.
"""

from dataclasses import dataclass

import numpy as np

from cranpos.errors import InputError
from cranpos.model.epigraph import is_circle_edited
from cranpos.model.formulation import Formulation


@dataclass
class AsBuilt:
    """Masks that are true where a component is unedited and, if it is a constraint, active.

    A mask "by cell" has an entry for each pair (site, bin), in the order of `model.cells`. A mask
    by site is also true at a site that the model does not hold.
    """

    #: By cell: the expression h.
    h: np.ndarray
    #: By cell: the constraint m + n = 1.
    charnes_cooper: np.ndarray
    #: By site: the expression `rate`, with the `bits` and h that it is made of.
    rate: np.ndarray
    #: By site: the constraint `rate_limit`, together with the `rate` that it limits.
    rate_limit: np.ndarray
    #: By site: the definition of `information`, with all that it is made of.
    information: np.ndarray
    #: The circles whose blocks are *not* as built.
    edited_circles: set[int]

    @property
    def has_original_definitions(self) -> bool:
        """Whether the constraints that define m, n, the information and t are all as built."""
        is_defined = self.charnes_cooper.all() and self.information.all()
        return bool(is_defined and not self.edited_circles)


def find_as_built(formulation: Formulation, active_ids: set[int]) -> AsBuilt:
    """Compare a model with its original. `active_ids` holds the id of every active constraint.

    Raises InputError if the user has edited the rate limit of a site whose capacity is 0.
    """
    originals = formulation.originals
    scaling = formulation.scaling
    sites = scaling.model_sites

    def is_intact(constraint_name: str) -> np.ndarray:
        """Return whether each member of a constraint is both unedited and active."""
        original = originals[constraint_name]
        is_active = np.array([id(member) in active_ids for member in original.members], dtype=bool)
        return original.unedited() & is_active

    def all_by_site(mask: np.ndarray) -> np.ndarray:
        by_site = np.ones(scaling.site_count, dtype=bool)
        by_site[sites] = mask.reshape(len(sites), -1).all(axis=1)
        return by_site

    h = originals["h"].unedited()
    rate = all_by_site(h & originals["bits"].unedited()) & all_by_site(originals["rate"].unedited())
    limit_is_intact = all_by_site(is_intact("rate_limit"))
    edited_without_capacity = np.flatnonzero(~limit_is_intact & (scaling.problem.capacity == 0))
    if len(edited_without_capacity):
        capacity = formulation.model.capacity[int(edited_without_capacity[0])]
        raise InputError(
            f"{capacity.name} is 0, which takes the site out of the scenario, but its rate_limit "
            "was edited. Give it a capacity above 0."
        )

    information = all_by_site(originals["moment"].unedited())
    for name in formulation.defined_variables:
        information &= all_by_site(is_intact(f"{name}_definition"))
    return AsBuilt(
        h=h,
        charnes_cooper=is_intact("charnes_cooper"),
        rate=rate,
        rate_limit=rate & limit_is_intact,
        information=information,
        edited_circles={i for i in formulation.model.circle if is_circle_edited(formulation, i)},
    )


def original_constraint_ids(formulation: Formulation, as_built: AsBuilt) -> set[int]:
    """Return the ids of the constraints that are as built, with all that they are made of."""
    originals = formulation.originals
    sites = formulation.scaling.model_sites
    masks = {"charnes_cooper": as_built.charnes_cooper, "rate_limit": as_built.rate_limit[sites]}
    for name in formulation.defined_variables:
        masks[f"{name}_definition"] = as_built.information[sites]

    ids: set[int] = set()
    for name, mask in masks.items():
        # A definition can have no members, as that of `centre` in a folded model. That model holds
        # half of a symmetric band, so it needs no variable for a site's mean frequency.
        pairs = zip(originals[name].members, mask, strict=False)
        ids.update(id(member) for member, is_as_built in pairs if is_as_built)
    # These need no mask, since `refuse_unsupported_edits` raises if any of them was edited.
    for name in formulation.surrogate_constraints:
        ids.update(id(member) for member in originals[name].members)
    for index in formulation.model.circle:
        if index not in as_built.edited_circles:
            for original in formulation.circle_originals[index].constraints():
                ids.update(id(member) for member in original.members)
    return ids
