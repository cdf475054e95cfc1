"""Reading a design file. Only the spectra are trusted: every figure is computed again."""

from os import PathLike as OsPath
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import ConfigDict, Field

from cranpos import limits
from cranpos.design.classes import make_problem
from cranpos.design.design import FORMAT_VERSION, Design, digest, make_design
from cranpos.design.records import Floor, PlanReport, Round
from cranpos.design.verification import verified
from cranpos.errors import InputError
from cranpos.output import PathLike
from cranpos.physics.oran.radio import Section, on_grid
from cranpos.scenario import bundled, quantities
from cranpos.scenario.load import ScenarioSource
from cranpos.scenario.readers.documents import parse_json
from cranpos.scenario.readers.text import read_text
from cranpos.scenario.saved import is_before_0_4, saved_scenario
from cranpos.scenario.schema import Number, Table, Text, Whole
from cranpos.scenario.validation import validate

DesignLike = Design | PathLike
_Fraction = Annotated[Number, Field(ge=0, le=1)]


class _SavedSection(Table):
    symbol: Whole
    start_prb: Whole
    prbs: Whole
    step: Whole
    mantissa_bits: Whole


class _SavedSite(Table):
    model_config = ConfigDict(extra="ignore")
    share: list[_Fraction]
    quantization_noise_dbm_hz: list[Number | None]
    sections: tuple[_SavedSection, ...] = ()


class _Saved(Table):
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
    iterations: Whole = 0
    history: tuple[Round, ...] = ()
    message: Text | None = None
    spread: _Fraction | None = 0.0
    plan: PlanReport | None = None
    floor: Floor | None = None


def load_design(path: PathLike) -> Design:
    """Open a file that `Design.save` or a command wrote."""
    design, worst_case_m, earlier_gap = _read(path)
    return verified(design, worst_case_m, str(path), earlier_gap)


def _read(path: PathLike) -> tuple[Design, float | None, float | None]:
    """The design with its status as stated, and the figures that `verified` holds it to."""
    if not isinstance(path, str | OsPath):
        raise InputError(f"a design is a Design or the path of its file, not {type(path).__name__}")
    advice = f"{path} is not a design file. Make one with `cranpos solve`."
    if str(path) in bundled.names("scenario") and not Path(path).is_file():
        raise InputError(advice)
    text = read_text(Path(path), most=limits.DESIGN_BYTES)
    document = parse_json(text, Path(path)) if text.lstrip().startswith("{") else {}
    if "format_version" not in document:
        raise InputError(advice)
    if document["format_version"] != FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {document['format_version']!r}, and this cranpos reads {FORMAT_VERSION}. "
            "Upgrade cranpos."
        )
    saved = validate(_Saved, document, str(path))
    scenario = ScenarioSource(saved_scenario(document), f"{path}, scenario").vary({})
    sites, bins = len(quantities.site_names(scenario)), on_grid(scenario).grid.bins
    lengths = {
        len(values)
        for site in saved.sites
        for values in (site.share, site.quantization_noise_dbm_hz)
    }
    if len(saved.sites) != sites or lengths != {bins}:
        raise InputError(
            f"{path}: the spectra do not fit its scenario's {sites} sites and {bins} bins"
        )
    share = np.array([site.share for site in saved.sites], dtype=float)
    noise = np.array([site.quantization_noise_dbm_hz for site in saved.sites], dtype=float)
    dropped = np.isnan(noise) | (share == 0)
    details = {
        key: value
        for key, value in saved
        if key not in ("scenario", "sites", "worst_case_m", "gap")
    }
    share, noise = np.where(dropped, 0.0, share), np.where(dropped, np.inf, noise)
    # It was proven of other spectra.
    if saved.floor and saved.floor.spectra != digest(share, noise):
        details["floor"] = None
    problem = make_problem(scenario, cover_for_optimum=is_before_0_4(document))
    design = Design(scenario, share, noise, **details).knowing(problem)
    if grid := design.problem.grid:
        sections = tuple(
            tuple(sorted(Section(**dict(s)) for s in site.sections)) for site in saved.sites
        )
        for name, fault in zip(
            quantities.site_names(scenario), map(grid.fault, sections), strict=True
        ):
            if fault:
                raise InputError(f"{path}: the sections of site {name!r} {fault}")
        own = make_design(design.problem, grid.allocation(design.problem.links, sections), "", "")
        same = np.array_equal(own.share, share) and np.allclose(
            own.quantization_noise_dbm_hz, noise
        )
        changes = {
            "share": own.share,
            "quantization_noise_dbm_hz": own.quantization_noise_dbm_hz,
            "floor": None,
        }
        design = design.restated(sections=sections, **({} if same else changes))
    rates, capacity = design.rates, design.problem.capacity
    if len(over := np.flatnonzero(rates > capacity * (1 + 1e-9))):
        raise InputError(
            f"{path}: site {quantities.site_names(scenario)[over[0]]!r} sends {rates[over[0]]:.9g} bit/s/Hz, over its "
            f"capacity of {capacity[over[0]]:.9g}. The file was changed after it was saved; solve again."
        )
    return design, saved.worst_case_m, saved.gap if is_before_0_4(document) else None


def is_design_file(path: PathLike) -> bool:
    return Path(path).is_file() and '"format_version"' in read_text(
        Path(path), most=limits.DESIGN_BYTES
    )


def as_design(source: DesignLike) -> Design:
    return source if isinstance(source, Design) else load_design(source)


def as_spectra(source: DesignLike) -> Design:
    """For work that reads the spectra alone. It is quicker than `as_design`, since no status or plan is verified."""
    return source if isinstance(source, Design) else _read(source)[0]
