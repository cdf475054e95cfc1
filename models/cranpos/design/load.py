"""Reading a design file. Only its spectra are trusted, and every figure is computed again."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import ConfigDict, Field

from cranpos import limits
from cranpos.design.classes import make_problem
from cranpos.design.design import FORMAT_VERSION, Design, spectra_digest
from cranpos.design.figures import Spectra
from cranpos.design.records import Floor, PlanReport, Round
from cranpos.design.rounded_costs import with_costs_as_planned
from cranpos.design.verification import verify_design
from cranpos.errors import InputError
from cranpos.output import PathLike
from cranpos.physics.oran.radio import ResourceGrid, Section, on_resource_grid
from cranpos.scenario import bundled, quantities
from cranpos.scenario.load import ScenarioSource
from cranpos.scenario.readers.documents import parse_json
from cranpos.scenario.readers.text import read_text
from cranpos.scenario.saved import is_before_0_4, saved_scenario
from cranpos.scenario.schema import Integer, Number, Scenario, Table, Text
from cranpos.scenario.validation import validate

DesignLike = Design | PathLike
_Fraction = Annotated[Number, Field(ge=0, le=1)]

# A rate may exceed its capacity by this fraction, which allows for another machine's rounding.
_RATE_TOLERANCE = 1e-9


class _SavedSection(Table):
    symbol: Integer
    start_prb: Integer
    prbs: Integer
    step: Integer
    mantissa_bits: Integer


class _SavedSite(Table):
    model_config = ConfigDict(extra="ignore")

    share: list[_Fraction]
    quantization_noise_dbm_hz: list[Number | None]
    sections: tuple[_SavedSection, ...] = ()


class _SavedDesign(Table):
    """The keys of a design file that are read. The others hold figures that follow from them."""

    model_config = ConfigDict(extra="ignore")

    scenario: dict[str, Any]
    sites: list[_SavedSite]
    method: Text
    status: Literal[
        "optimal",
        "local_optimum",
        "feasible",
        "iteration_limit",
        "time_limit",
        "infeasible",
        "solver_error",
        "interrupted",
    ]
    worst_case_m: Number | None = None
    gap: Number | None = None
    solver: Text | None = None
    iterations: Integer = 0
    history: tuple[Round, ...] = ()
    message: Text | None = None
    spread: _Fraction | None = 0.0
    plan: PlanReport | None = None
    floor: Floor | None = None


class _UnverifiedDesign(NamedTuple):
    """A design with the status that its file states, and the figures for `verify_design`."""

    design: Design
    stated_worst_m: float | None
    earlier_gap: float | None


def load_design(path: PathLike) -> Design:
    """Open a file that `Design.save` or a command wrote.

    Raises InputError if it is not a design file, or if its spectra do not fit its scenario. A plan
    or a status that the spectra refute is dropped, with a warning.
    """
    design, stated_worst_m, earlier_gap = _read_design(path)
    return verify_design(design, stated_worst_m, str(path), earlier_gap)


def as_design(source: DesignLike) -> Design:
    """Return `source` if it is a design, and otherwise open the file that it names."""
    return source if isinstance(source, Design) else load_design(source)


def as_unverified_design(source: DesignLike) -> Design:
    """Return `as_design`, but skip the slow check of a file's status and plan.

    This is for work that reads only the spectra.
    """
    return source if isinstance(source, Design) else _read_design(source).design


def is_design_file(path: PathLike) -> bool:
    """Return whether `path` names a file that looks like a design's, without parsing it."""
    if not Path(path).is_file():
        return False
    return '"format_version"' in read_text(Path(path), max_bytes=limits.DESIGN_BYTES)


def _read_design(path: PathLike) -> _UnverifiedDesign:
    document = _read_document(path)
    saved = validate(_SavedDesign, document, str(path))
    scenario = ScenarioSource(saved_scenario(document), f"{path}, scenario").with_overrides({})
    share, noise_dbm_hz = _read_spectra(saved, scenario, path)
    if saved.plan:
        scenario = with_costs_as_planned(scenario, saved.plan.cost, str(path))

    # A bound holds only for the spectra that it was proven for.
    digest = spectra_digest(share, noise_dbm_hz)
    is_bound_valid = saved.floor is not None and saved.floor.spectra == digest
    is_old_file = is_before_0_4(document)
    problem = make_problem(scenario, cover_for_optimum=is_old_file)
    design = Design(
        scenario=scenario,
        share=share,
        quantization_noise_dbm_hz=noise_dbm_hz,
        method=saved.method,
        status=saved.status,
        solver=saved.solver,
        iterations=saved.iterations,
        history=saved.history,
        message=saved.message,
        spread=saved.spread,
        plan=saved.plan,
        floor=saved.floor if is_bound_valid else None,
    ).with_known_figures(problem)
    if problem.resource_grid:
        design = _with_saved_sections(design, problem.resource_grid, saved, path)
    _check_rates(design, path)
    return _UnverifiedDesign(
        design=design,
        stated_worst_m=saved.worst_case_m,
        earlier_gap=saved.gap if is_old_file else None,
    )


def _read_document(path: PathLike) -> dict[str, Any]:
    """Return the file's JSON. Raise InputError unless it is a design in a format that is known."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a design is a Design or the path of its file, not {type(path).__name__}")
    not_a_design = f"{path} is not a design file. Make one with `cranpos solve`."
    if str(path) in bundled.bundled_names("scenario") and not Path(path).is_file():
        raise InputError(not_a_design)

    text = read_text(Path(path), max_bytes=limits.DESIGN_BYTES)
    if not text.lstrip().startswith("{"):
        raise InputError(not_a_design)
    document = parse_json(text, Path(path))
    if "format_version" not in document:
        raise InputError(not_a_design)
    if document["format_version"] != FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {document['format_version']!r}, "
            f"and this cranpos reads {FORMAT_VERSION}. Upgrade cranpos."
        )
    return document


def _read_spectra(saved: _SavedDesign, scenario: Scenario, path: PathLike) -> Spectra:
    """Return the saved spectra. Raise InputError if they do not have the scenario's shape."""
    site_count = len(quantities.site_names(scenario))
    bin_count = on_resource_grid(scenario).grid.bins
    has_every_bin = all(
        len(site.share) == len(site.quantization_noise_dbm_hz) == bin_count for site in saved.sites
    )
    if len(saved.sites) != site_count or not has_every_bin:
        raise InputError(
            f"{path}: the spectra do not fit its scenario's {site_count} sites and {bin_count} bins"
        )

    share = np.array([site.share for site in saved.sites], dtype=float)
    noise_dbm_hz = np.array([site.quantization_noise_dbm_hz for site in saved.sites], dtype=float)
    # The file has null for the noise of a dropped bin, which NumPy has turned into NaN.
    is_dropped = np.isnan(noise_dbm_hz) | (share == 0)
    share[is_dropped] = 0.0
    noise_dbm_hz[is_dropped] = np.inf
    return Spectra(share=share, noise_dbm_hz=noise_dbm_hz)


def _with_saved_sections(
    design: Design, grid: ResourceGrid, saved: _SavedDesign, path: PathLike
) -> Design:
    """Return the design with its O-RAN sections. They overrule spectra that disagree with them."""
    sections = []
    for name, site in zip(quantities.site_names(design.scenario), saved.sites, strict=True):
        site_sections = tuple(sorted(Section(**dict(section)) for section in site.sections))
        fault = grid.why_unsendable(site_sections)
        if fault:
            raise InputError(f"{path}: the sections of site {name!r} {fault}")
        sections.append(site_sections)
    design = design.with_changes(sections=tuple(sections))

    links = design.problem.links
    share, noise_dbm_hz = Spectra.from_allocation(links, grid.allocation(links, sections))
    same_share = np.array_equal(share, design.share)
    if same_share and np.allclose(noise_dbm_hz, design.quantization_noise_dbm_hz):
        return design
    return design.with_changes(share=share, quantization_noise_dbm_hz=noise_dbm_hz, floor=None)


def _check_rates(design: Design, path: PathLike) -> None:
    """Raise InputError if some site sends more than its capacity."""
    capacity = design.problem.capacity
    is_over = design.rates > capacity * (1 + _RATE_TOLERANCE)
    if is_over.any():
        site = int(is_over.argmax())
        name = quantities.site_names(design.scenario)[site]
        raise InputError(
            f"{path}: site {name!r} sends {design.rates[site]:.9g} bit/s/Hz, over its capacity of "
            f"{capacity[site]:.9g}. The file was changed after it was saved; solve again."
        )
