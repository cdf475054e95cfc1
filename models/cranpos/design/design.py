"""The result of every method."""

import hashlib
import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from pydantic_core import to_json

from cranpos._version import __version__
from cranpos.design.classes import make_problem
from cranpos.design.gap import relative_gap
from cranpos.design.outages import Outage, held_area, ranked_outages
from cranpos.design.problem import Problem
from cranpos.design.records import Floor, PlanReport, Round
from cranpos.dsp.estimators.ambiguity import Deployment, worst_outlier_risk
from cranpos.output import PathLike, atomic, length
from cranpos.physics.curves import Curves
from cranpos.physics.geometry import worst_case
from cranpos.physics.geometry.coverage import share_of
from cranpos.physics.geometry.layout import Layout
from cranpos.physics.links import Allocation
from cranpos.physics.oran.radio import Sections, on_grid
from cranpos.scenario import quantities
from cranpos.scenario.schema import Scenario
from cranpos.tables import Tabular

FORMAT_VERSION = 1
_DB = 10 / math.log(10)


def finite(value: float) -> float | None:
    """Strict JSON has no infinity."""
    return float(value) if math.isfinite(value) else None


@dataclass(frozen=True, eq=False)
class Site:
    """One site of a design. Its arrays are `(bins,)`, and the noise is infinite in a dropped bin."""

    name: str
    position_m: tuple[float, ...]
    capacity_bps_hz: float
    rate_bps_hz: float
    shadow_price_m_per_bps_hz: float
    share: np.ndarray
    quantization_noise_dbm_hz: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Design(Tabular):
    """How every site quantizes. Every figure is computed from the spectra, on first use.

    docs/python.md lists the public attributes. The others, such as `problem`, are for the package's own folders.
    """

    scenario: Scenario
    share: np.ndarray  # (sites, bins)
    quantization_noise_dbm_hz: np.ndarray  # (sites, bins), infinite in a dropped bin
    method: str
    status: str
    solver: str | None = None
    iterations: int = 0
    history: tuple[Round, ...] = ()
    message: str | None = None
    # None where an unknown waveform has its penalty on sidelobes instead.
    spread: float | None = 0.0
    plan: PlanReport | None = None
    floor: Floor | None = None
    sections: tuple[Sections, ...] | None = None  # For each site, with an O-RAN radio.

    def __post_init__(self) -> None:
        self.share.flags.writeable = self.quantization_noise_dbm_hz.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Design) and all(
            np.array_equal(mine, theirs) if isinstance(mine, np.ndarray) else mine == theirs
            for mine, theirs in zip(self.__reduce__()[1], other.__reduce__()[1], strict=True)
        )

    def __hash__(self) -> int:
        return hash((self.scenario, self.method))

    def __repr__(self) -> str:
        return f"<Design: {self.method}, {self.status}, {self.share.shape[0]} sites by {self.share.shape[1]} bins>"

    def knowing(self, problem: Problem, proof: worst_case.WorstCase | None = None) -> "Design":
        """This design, spared from working out again what its maker has at hand."""
        vars(self).update({"problem": problem} | ({"proof": proof} if proof else {}))
        return self

    def restated(self, **changes: Any) -> "Design":
        """The same spectra under another status or name, with all that has been worked out of them."""
        design = replace(self, **changes)
        vars(design).update(vars(self) | changes)
        return design

    @cached_property
    def problem(self) -> Problem:
        return make_problem(self.scenario)

    @property
    def allocation(self) -> Allocation:
        return Allocation(
            self.share, np.log(self.problem.links.noise) - self.quantization_noise_dbm_hz / _DB
        )

    @property
    def codec_capacity(self) -> np.ndarray:
        """What a frame's header must come out of. Sections have paid for theirs."""
        return self.problem.capacity * (np.float64(1e6) if self.sections else 1)

    @property
    def deployment(self) -> Deployment:
        problem, active = self.problem, self.problem.active
        sending = (
            problem.links.rows(active),
            self.allocation.rows(active),
            self.codec_capacity[active],
        )
        return Deployment(on_grid(self.scenario).signal, problem.active_layout, *sending)

    @cached_property
    def information(self) -> np.ndarray:
        return self.problem.information(self.allocation)

    @cached_property
    def curves(self) -> Curves:
        return self.problem.curves(self.allocation)

    @cached_property
    def rates(self) -> np.ndarray:
        if (grid := self.problem.grid) and self.sections:
            return np.array([8 * grid.wire_bytes(own) / grid.samples for own in self.sections])
        return self.problem.links.rate(self.allocation)

    @cached_property
    def proof(self) -> worst_case.WorstCase:
        tolerance = self.plan.proof_tolerance if self.plan else worst_case.TOLERANCE
        return worst_case.worst_case(self.area, self.curves, tolerance)

    @cached_property
    def area(self) -> Layout:
        """The layout, over the part of the region that the worst case is for."""
        plan = self.plan
        return (
            held_area(self.problem.layout, self.curves, plan.outages, plan.coverage)
            if plan
            else self.problem.layout
        )

    @property
    def covered_share(self) -> float:
        """Of the region's area, the part where a target can be located."""
        return share_of(self.problem.layout)

    @cached_property
    def outages(self) -> tuple[Outage, ...]:
        """What each site's failure alone would do, the dearest first."""
        outages, coverage = (self.plan.outages, self.plan.coverage) if self.plan else (0, None)
        return ranked_outages(self.problem, self.curves, self.area, bool(outages), coverage)

    @property
    def frequency_hz(self) -> np.ndarray:
        """`(bins,)`, from the centre of the band, ascending."""
        return self.problem.links.frequency_hz.copy()

    @property
    def worst_case_m(self) -> float:
        """A proven upper bound on the error bound over the region, within 1% of its value at `worst_point_m`.

        Where `worst_case_is_sampled`, it is that value.
        """
        return float(self.proof.ceiling_m)

    @property
    def worst_case_is_sampled(self) -> bool:
        """Whether `worst_case_m` is only the worst that a search found, as for an unknown waveform."""
        return self.problem.worst_case_is_sampled

    @property
    def planned_m(self) -> float:
        """The error that a plan is held to."""
        return (
            (self.outages[0].worst_case_m or math.inf)
            if self.plan and self.plan.outages
            else self.worst_case_m
        )

    @property
    def worst_point_m(self) -> tuple[float, float]:
        return self.proof.point_m

    @cached_property
    def cover_bound_m(self) -> float | None:
        """The root of the paper's objective. None where no cover within the limit on circles gives a bound."""
        problem = self.problem
        return (
            None
            if problem.circles is None
            else problem.cover_bound(problem.circle_bounds(self.curves))
        )

    @cached_property
    def gap(self) -> float:
        """What was minimized is at most 1 + gap times the least that any design within the same limits can reach."""
        if self.floor:
            return self.floor.gap
        if self.plan:
            if self.plan.target_m:
                return relative_gap(self.plan.cost, self.plan.floor_cost or 0.0)
            return relative_gap(self.planned_m, self.plan.floor_m or 0.0)
        return self.problem.design_gap(self)

    @property
    def rate_unit(self) -> tuple[str, float]:
        """The unit that the user gave rates in, and how much of it is a bit/s/Hz."""
        return quantities.rate_unit(self.scenario, self.plan.asked_in_mbps if self.plan else None)

    @property
    def optimal_gap(self) -> float:
        """Up to this gap, it is called optimal."""
        return self.problem.optimal_gap(is_plan=self.plan is not None)

    @cached_property
    def outlier_risk(self) -> float | None:
        """The chance, at the worst of several points, that an estimator picks a wrong peak and misses the bound."""
        return worst_outlier_risk(self.deployment, self.worst_point_m, self.problem.outlier_risk)

    @cached_property
    def sites(self) -> tuple[Site, ...]:
        problem = self.problem
        prices = problem.prices(self.curves, np.array(self.worst_point_m))
        columns = (
            quantities.site_names(self.scenario),
            map(tuple, quantities.site_positions(self.scenario).tolist()),
            problem.capacity.tolist(),
            self.rates.tolist(),
            prices.tolist(),
            self.share,
            self.quantization_noise_dbm_hz,
        )
        return tuple(Site(*row) for row in zip(*columns, strict=True))

    def headline(self) -> str:
        worst = length(self.worst_case_m, 4) + " (sampled)" * self.worst_case_is_sampled
        return f"Worst error bound {worst}, {self.status}, gap {self.gap:.2%} ({self.method})"

    def table_rows(self) -> list[dict[str, Any]]:
        """One for each site."""
        signal, mbps = self.scenario.signal, quantities.mbps_per_bps_hz(self.scenario)
        return [
            {
                "name": site.name,
                **dict(zip(("x_m", "y_m", "z_m"), site.position_m, strict=True)),
                "capacity_bps_hz": site.capacity_bps_hz,
                "capacity_mbps": site.capacity_bps_hz * mbps,
                "rate_bps_hz": site.rate_bps_hz,
                "bytes_a_fix": int(
                    site.rate_bps_hz * signal.bandwidth_hz * signal.duration_s / 8 * (1 + 1e-9)
                ),
                "shadow_price_m_per_bps_hz": site.shadow_price_m_per_bps_hz,
            }
            for site in self.sites
        ]

    def to_dict(self) -> dict[str, Any]:
        """The contents of the design file."""
        noise = self.quantization_noise_dbm_hz.astype(object)
        noise[np.isinf(self.quantization_noise_dbm_hz)] = None
        return {
            "format_version": FORMAT_VERSION,
            "cranpos_version": __version__,
            **{
                key: getattr(self, key)
                for key in ("method", "solver", "status", "message", "iterations", "spread")
            },
            "worst_case_m": self.worst_case_m,
            "worst_case_is_sampled": self.worst_case_is_sampled,
            "worst_point_m": list(self.worst_point_m),
            "covered_share": self.covered_share,
            "cover_bound_m": self.cover_bound_m,
            "gap": finite(self.gap),
            "floor": self.floor and self.floor.model_dump(),
            "plan": self.plan and self.plan.model_dump(mode="json", exclude_defaults=True),
            "history": [entry.model_dump() for entry in self.history],
            "scenario": self.scenario.to_dict(),
            "frequency_hz": self.frequency_hz.tolist(),
            "sites": [
                vars(site)
                | {
                    "position_m": list(site.position_m),
                    "share": site.share.tolist(),
                    "quantization_noise_dbm_hz": row,
                }
                | (
                    {"sections": [section._asdict() for section in self.sections[n]]}
                    if self.sections
                    else {}
                )
                for n, (site, row) in enumerate(zip(self.sites, noise.tolist(), strict=True))
            ],
        }

    def encoded(self) -> bytes:
        return to_json(self.to_dict(), inf_nan_mode="null")

    def save(self, path: PathLike) -> None:
        """Write the design file, atomically."""
        content = self.encoded()
        with atomic(path) as scratch:
            scratch.write_bytes(content)


def digest(share: np.ndarray, noise_dbm_hz: np.ndarray) -> str:
    return hashlib.sha256(np.array([share, noise_dbm_hz], dtype="<f8").tobytes()).hexdigest()[:16]


def make_design(
    problem: Problem, allocation: Allocation, method: str, status: str, **details: Any
) -> Design:
    noise_dbm_hz = _DB * (np.log(problem.links.noise) - allocation.log_noise_ratio)
    share = np.where(np.isinf(noise_dbm_hz), 0.0, allocation.share)
    noise_dbm_hz[share == 0] = np.inf
    if floor := details.get("floor"):
        details["floor"] = floor.model_copy(update={"spectra": digest(share, noise_dbm_hz)})
    design = Design(problem.scenario, share, noise_dbm_hz, method, status, **details)
    return design.knowing(problem)
