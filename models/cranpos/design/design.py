"""`Design`, the result of every method, and the writing of its file.

Pickles name `cranpos.design.design.Design`, so the class must stay in this module.
"""

import hashlib
import math
from dataclasses import InitVar, dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from pydantic_core import to_json

from cranpos._version import __version__
from cranpos.design.figures import Figures, Scope, Spectra
from cranpos.design.gap import relative_gap
from cranpos.design.outages import Outage
from cranpos.design.problem import Problem
from cranpos.design.records import Floor, PlanReport, Round
from cranpos.dsp.estimators.outlier_risk import Deployment, worst_outlier_risk
from cranpos.output import PathLike, atomic_write, format_length
from cranpos.physics.allocation import Allocation
from cranpos.physics.curves import InformationCurves
from cranpos.physics.geometry.coverage import assessed_fraction
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.geometry.worst_case import WorstCase
from cranpos.physics.oran.radio import Sections, on_resource_grid
from cranpos.scenario import quantities
from cranpos.scenario.schema import Scenario
from cranpos.tables import Tabular

#: The version of the design file's format.
FORMAT_VERSION = 1
# A rate lies just under its capacity. This keeps that margin from costing a whole byte.
_BYTE_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Site:
    """One site of a design.

    Attributes
    ----------
    name, position_m
        The site's name, and its x, y and z.
    capacity_bps_hz, rate_bps_hz
        What its link can carry, and what it sends.
    shadow_price_m_per_bps_hz
        How fast the worst error falls as its capacity grows.
    share, quantization_noise_dbm_hz
        Its rows of the design's arrays, `(bins,)`.
    """

    name: str
    position_m: tuple[float, ...]
    capacity_bps_hz: float
    rate_bps_hz: float
    shadow_price_m_per_bps_hz: float
    share: np.ndarray
    quantization_noise_dbm_hz: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Design(Tabular):
    """How every site quantizes, and how well the network then locates.

    A design is immutable, and can be pickled. Its figures are computed from the spectra when they
    are first read. The attributes below are public, and so are the methods `save`, `to_dict` and
    `to_dataframe`. The others, such as `problem`, are for use within cranpos.

    Attributes
    ----------
    scenario
        The scenario that the design is for.
    frequency_hz
        The frequency of each bin from the centre of the band, `(bins,)`.
    share
        The fraction of each bin that is sent, `(sites, bins)`.
    quantization_noise_dbm_hz
        The density of the quantization noise, `(sites, bins)`. It is infinite in a dropped bin.
    sites
        A `Site` for each site, with its rate and its shadow price.
    sections
        Each site's sections if it is an O-RAN radio, and otherwise None.
    worst_case_m, worst_point_m, worst_case_is_sampled
        The largest error bound in the region, where it is, and whether it is only sampled.
    cover_bound_m
        The root of the paper's objective, or None.
    covered_share
        The fraction of the region in which a target can be located.
    gap
        How far the design can be from the optimum, as a fraction.
    outages
        What the failure of each site would do, the worst first.
    outlier_risk
        The probability that a sidelobe is taken for the peak, or None.
    method, solver, status, message, iterations, history
        How the design was made, and how that ended.
    spread
        The fraction of each link that is spread over the band. It is None for an unknown waveform
        that has its sidelobe penalty instead.
    plan
        What `plan` was asked for and found, or None.
    floor
        The bound that was proven for an edited model or for O-RAN sections, or None.
    """

    scenario: Scenario
    share: np.ndarray
    quantization_noise_dbm_hz: np.ndarray
    method: str
    status: str
    solver: str | None = None
    iterations: int = 0
    history: tuple[Round, ...] = ()
    message: str | None = None
    spread: float | None = 0.0
    plan: PlanReport | None = None
    floor: Floor | None = None
    sections: tuple[Sections, ...] | None = None

    # A caller can pass figures that are computed already. Any that hold for this design are reused.
    known_figures: InitVar[Figures | None] = None
    _figures: Figures = field(init=False)

    def __post_init__(self, known_figures: Figures | None) -> None:
        self.share.flags.writeable = False
        self.quantization_noise_dbm_hz.flags.writeable = False
        scope = Scope.from_plan(self.plan)
        if known_figures is None:
            figures = Figures(self.scenario, self._spectra, scope)
        else:
            figures = known_figures.reused_for(self.scenario, self._spectra, scope)
        object.__setattr__(self, "_figures", figures)  # A frozen dataclass refuses assignment.

    @property
    def _spectra(self) -> Spectra:
        return Spectra(share=self.share, noise_dbm_hz=self.quantization_noise_dbm_hz)

    def _field_values(self) -> tuple[Any, ...]:
        """Return the values of the fields that define a design, in the constructor's order."""
        return tuple(getattr(self, entry.name) for entry in fields(self) if entry.init)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._field_values()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Design):
            return False
        for mine, theirs in zip(self._field_values(), other._field_values(), strict=True):
            is_array = isinstance(mine, np.ndarray)
            is_equal = np.array_equal(mine, theirs) if is_array else mine == theirs
            if not is_equal:
                return False
        return True

    def __hash__(self) -> int:
        return hash((self.scenario, self.method))

    def __repr__(self) -> str:
        sites, bins = self.share.shape
        return f"<Design: {self.method}, {self.status}, {sites} sites by {bins} bins>"

    # Copies.

    def with_known_figures(
        self, problem: Problem, worst_case_bound: WorstCase | None = None
    ) -> "Design":
        """Return a copy that reuses `problem` and any `worst_case_bound`, to save time."""
        figures = Figures(
            self.scenario, self._spectra, Scope.from_plan(self.plan), problem, worst_case_bound
        )
        return replace(self, known_figures=figures)

    def with_changes(self, **changes: Any) -> "Design":
        """Return a copy with other values for some fields, and with the figures that still hold."""
        return replace(self, known_figures=self._figures, **changes)

    # The public figures.

    @property
    def frequency_hz(self) -> np.ndarray:
        """The frequency of each bin from the centre of the band, `(bins,)`, in ascending order."""
        return self.problem.links.frequency_hz.copy()

    @property
    def worst_case_m(self) -> float:
        """A proven upper bound on the error bound over the region.

        It is within 1% of the error bound at `worst_point_m`. If `worst_case_is_sampled` is true,
        it is just that value.
        """
        return float(self.worst_case_bound.upper_bound_m)

    @property
    def worst_point_m(self) -> tuple[float, float]:
        """The point of the region with the largest error bound that was found."""
        return self.worst_case_bound.point_m

    @property
    def worst_case_is_sampled(self) -> bool:
        """Whether `worst_case_m` is only the worst that a search found, and is not proven."""
        return self.problem.worst_case_is_sampled

    @property
    def cover_bound_m(self) -> float | None:
        """The root of the paper's objective, or None if no cover of circles gives a bound."""
        return self._figures.cover_bound_m

    @property
    def covered_share(self) -> float:
        """The fraction of the region's area in which a target can be located."""
        return assessed_fraction(self.problem.layout)

    @cached_property
    def gap(self) -> float:
        """The optimality gap, which is infinite if it is not known.

        What was minimized is at most `1 + gap` times the least that is possible within the same
        limits. For a known waveform with a sidelobe penalty, one of those limits is that the
        penalty is no greater at any site.
        """
        if self.floor:
            return self.floor.gap
        if self.plan is None:
            return self._figures.gap
        if self.plan.target_m:
            value = self.plan.cost
            lower_bound = self.plan.floor_cost
        else:
            value = self.planned_error_m
            lower_bound = self.plan.floor_m
        return relative_gap(value, 0.0 if lower_bound is None else lower_bound)

    @property
    def outages(self) -> tuple[Outage, ...]:
        """What the failure of each site alone would do, the worst first."""
        return self._figures.outages

    @cached_property
    def outlier_risk(self) -> float | None:
        """The probability that an estimator picks a wrong peak, at the worst of several points."""
        return worst_outlier_risk(self.deployment, self.worst_point_m, self.problem.outlier_risk)

    @cached_property
    def sites(self) -> tuple[Site, ...]:
        """A record for each site, in the scenario's order."""
        positions_m = quantities.site_positions(self.scenario).tolist()
        prices = self.problem.prices(self.curves, np.array(self.worst_point_m))
        return tuple(
            Site(
                name=name,
                position_m=tuple(positions_m[index]),
                capacity_bps_hz=float(self.problem.capacity[index]),
                rate_bps_hz=float(self.rates[index]),
                shadow_price_m_per_bps_hz=float(prices[index]),
                share=self.share[index],
                quantization_noise_dbm_hz=self.quantization_noise_dbm_hz[index],
            )
            for index, name in enumerate(quantities.site_names(self.scenario))
        )

    # What the other packages of cranpos use.

    @property
    def problem(self) -> Problem:
        """The scenario as arrays."""
        return self._figures.problem

    @property
    def allocation(self) -> Allocation:
        """The spectra, in the form that the physics computes with."""
        return self._figures.allocation

    @property
    def information(self) -> np.ndarray:
        """What each site maximizes, `(sites,)` in 1/m^2. See `Problem.information`."""
        return self._figures.information

    @property
    def curves(self) -> InformationCurves:
        """Each site's information about range, as a function of its path gain."""
        return self._figures.curves

    @property
    def area(self) -> Layout:
        """The layout, over the part of the region that the worst case is for."""
        return self._figures.area

    @property
    def worst_case_bound(self) -> WorstCase:
        """The bounds on the worst error over `area`, and the points at which it is reached."""
        return self._figures.worst_case_bound

    @cached_property
    def rates(self) -> np.ndarray:
        """What each site sends, `(sites,)` in bit/s/Hz. An O-RAN radio's includes its headers."""
        grid = self.problem.resource_grid
        if grid and self.sections:
            wire_bytes = np.array([grid.wire_bytes(sections) for sections in self.sections])
            return 8 * wire_bytes / grid.samples
        return self.problem.links.rate(self.allocation)

    @property
    def planned_error_m(self) -> float:
        """The worst error, or the worst after any one failure if the plan must survive one."""
        if not (self.plan and self.plan.outages):
            return self.worst_case_m
        worst_m = self.outages[0].worst_case_m
        return math.inf if worst_m is None else worst_m

    @property
    def optimal_gap(self) -> float:
        """The largest gap at which this design is called optimal."""
        return self.problem.optimal_gap(is_plan=self.plan is not None)

    @property
    def rate_unit(self) -> tuple[str, float]:
        """The unit that the user gave rates in, and how many of it make 1 bit/s/Hz."""
        return quantities.rate_unit(self.scenario, self.plan.asked_in_mbps if self.plan else None)

    @property
    def deployment(self) -> Deployment:
        """The sites that send and how they quantize, as the outlier risk needs them."""
        problem = self.problem
        active = problem.active
        # A deployment's capacity only limits the room for a frame's header. Sections have paid for
        # their headers already, so they have no such limit.
        capacity = np.full(len(active), np.inf) if self.sections else problem.capacity[active]
        return Deployment(
            signal=on_resource_grid(self.scenario).signal,
            layout=problem.active_layout,
            links=problem.links.select_sites(active),
            allocation=self.allocation.select_sites(active),
            capacity=capacity,
        )

    # The table, and the file.

    def headline(self) -> str:
        worst = format_length(self.worst_case_m, 4)
        if self.worst_case_is_sampled:
            worst += " (sampled)"
        return f"Worst error bound {worst}, {self.status}, gap {self.gap:.2%} ({self.method})"

    def table_rows(self) -> list[dict[str, Any]]:
        """Return a row for each site."""
        signal = self.scenario.signal
        mbps_per_bps_hz = quantities.mbps_per_bps_hz(self.scenario)
        rows = []
        for site in self.sites:
            x_m, y_m, z_m = site.position_m
            bits_per_fix = site.rate_bps_hz * signal.bandwidth_hz * signal.duration_s
            row = {
                "name": site.name,
                "x_m": x_m,
                "y_m": y_m,
                "z_m": z_m,
                "capacity_bps_hz": site.capacity_bps_hz,
                "capacity_mbps": site.capacity_bps_hz * mbps_per_bps_hz,
                "rate_bps_hz": site.rate_bps_hz,
                "bytes_a_fix": int(bits_per_fix / 8 * (1 + _BYTE_TOLERANCE)),
                "shadow_price_m_per_bps_hz": site.shadow_price_m_per_bps_hz,
            }
            rows.append(row)
        return rows

    def to_dict(self) -> dict[str, Any]:
        """Return the contents of the design file."""
        plan = self.plan.model_dump(mode="json", exclude_defaults=True) if self.plan else None
        return {
            "format_version": FORMAT_VERSION,
            "cranpos_version": __version__,
            "method": self.method,
            "solver": self.solver,
            "status": self.status,
            "message": self.message,
            "iterations": self.iterations,
            "spread": self.spread,
            "worst_case_m": self.worst_case_m,
            "worst_case_is_sampled": self.worst_case_is_sampled,
            "worst_point_m": list(self.worst_point_m),
            "covered_share": self.covered_share,
            "cover_bound_m": self.cover_bound_m,
            "gap": finite_or_none(self.gap),
            "floor": self.floor.model_dump() if self.floor else None,
            "plan": plan,
            "history": [entry.model_dump() for entry in self.history],
            "scenario": self.scenario.to_dict(),
            "frequency_hz": self.frequency_hz.tolist(),
            "sites": [self._site_to_dict(index) for index in range(len(self.sites))],
        }

    def _site_to_dict(self, index: int) -> dict[str, Any]:
        site = self.sites[index]
        noise_dbm_hz = site.quantization_noise_dbm_hz.astype(object)
        noise_dbm_hz[np.isinf(site.quantization_noise_dbm_hz)] = None
        entry = {
            "name": site.name,
            "position_m": list(site.position_m),
            "capacity_bps_hz": site.capacity_bps_hz,
            "rate_bps_hz": site.rate_bps_hz,
            "shadow_price_m_per_bps_hz": site.shadow_price_m_per_bps_hz,
            "share": site.share.tolist(),
            "quantization_noise_dbm_hz": noise_dbm_hz.tolist(),
        }
        if self.sections:
            entry["sections"] = [section._asdict() for section in self.sections[index]]
        return entry

    def to_json_bytes(self) -> bytes:
        """Return the bytes of the design file."""
        return to_json(self.to_dict(), inf_nan_mode="null")

    def save(self, path: PathLike) -> None:
        """Write the design file. If that fails, any earlier file stays as it was."""
        content = self.to_json_bytes()
        with atomic_write(path) as scratch:
            scratch.write_bytes(content)


def make_design(
    problem: Problem,
    allocation: Allocation,
    method: str,
    status: str,
    floor: Floor | None = None,
    **details: Any,
) -> Design:
    """Return the design that has `allocation`. `details` are further fields of `Design`."""
    share, noise_dbm_hz = Spectra.from_allocation(problem.links, allocation)
    if floor:
        floor = floor.model_copy(update={"spectra": spectra_digest(share, noise_dbm_hz)})
    design = Design(problem.scenario, share, noise_dbm_hz, method, status, floor=floor, **details)
    return design.with_known_figures(problem)


def spectra_digest(share: np.ndarray, noise_dbm_hz: np.ndarray) -> str:
    """Return a short fingerprint of the spectra. Saved files hold it, so it must never change."""
    content = np.array([share, noise_dbm_hz], dtype="<f8").tobytes()
    return hashlib.sha256(content).hexdigest()[:16]


def finite_or_none(value: float) -> float | None:
    """Return `value`, or None if it is not finite, since strict JSON has no infinity."""
    return float(value) if math.isfinite(value) else None
