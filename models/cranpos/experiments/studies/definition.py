"""A study, checked, and ready to turn its points into jobs."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from os import PathLike as OsPath
from pathlib import Path
from typing import Any

from cranpos.errors import InputError, Misspelling
from cranpos.experiments.studies.job import COLUMNS, PLAN_COLUMNS, Job
from cranpos.experiments.studies.points import is_scenario_key, make_points
from cranpos.experiments.studies.schema import PLAN_KEYS, SOLVE_KEYS, Settings, Study
from cranpos.output import PathLike
from cranpos.scenario import bundled
from cranpos.scenario.load import ScenarioSource
from cranpos.scenario.overrides import check_key, flatten, plain
from cranpos.scenario.readers.documents import read_document
from cranpos.scenario.validation import validate

StudyLike = PathLike | Mapping[str, Any]


class Definition:
    def __init__(self, source: StudyLike) -> None:
        if isinstance(source, Mapping):
            document, self.label, self.folder = plain(source), "study", Path()
        elif isinstance(source, str | OsPath):
            path = bundled.locate(source, "study")
            document, self.label, self.folder = read_document(path), str(source), path.parent
        else:
            raise InputError(
                f"a study is a path, a bundled name or a dict, not {type(source).__name__}"
            )
        self.study = validate(Study, document, self.label)
        self.points = make_points(self.study, self.label)
        self._overrides = flatten(self.study.set)
        self._settings = self.study.model_dump(
            include=set(Settings.model_fields), exclude_unset=True
        )
        self._sources: dict[int, ScenarioSource] = {}
        if self.study.scenario is None and "scenario" not in self.points.keys:
            raise InputError(
                f'{self.label}: scenario is missing. Give a file or a bundled name, as in scenario = "paper".'
            )
        for key in self._overrides:
            check_key(key)

    @property
    def columns(self) -> list[str]:
        """Of results.csv, after the point's number and the varied keys."""
        named = {*self._settings, *self.points.keys}
        plan = PLAN_COLUMNS if named.intersection(PLAN_KEYS) else ()
        more = [
            *(["outage_worst_case_m"] if "outages" in named else []),
            *(["links"] if plan else []),
            "covered_share",
        ]
        more.append("worst_case_is_sampled")
        return [
            *COLUMNS,
            *plan,
            *(["rayleigh_worst_m"] if "rayleigh" in named else []),
            "message",
            "design",
            *more,
        ]

    def _source(self, values: Mapping[str, Any]) -> ScenarioSource:
        named = values.get("scenario", self.study.scenario)
        if id(named) not in self._sources:
            self._sources[id(named)] = ScenarioSource.open(named, self.folder)
        return self._sources[id(named)]

    def settings(self, values: Mapping[str, Any]) -> Settings:
        own = {
            key: value
            for key, value in values.items()
            if not is_scenario_key(key) and key != "scenario"
        }
        options = {key.partition(".")[2]: own.pop(key) for key in list(own) if "." in key}
        merged = self._settings | own
        if options:
            merged["solver_options"] = merged.get("solver_options", {}) | options
        settings = validate(Settings, merged, self.label)
        if len(settings.question) > 1 or (settings.question and merged.keys() & SOLVE_KEYS):
            raise InputError(
                f"{self.label}: a plan takes one budget or target, and no method, start, spread or presolve"
            )
        if settings.choices and not settings.question:
            raise InputError(
                f"{self.label}: {next(iter(settings.choices))} is for a plan. Give a budget or a target too."
            )
        return settings

    def job(self, values: Mapping[str, Any]) -> Job:
        """Raises InputError where these values make no valid scenario."""
        overrides = self._overrides | {
            key: value for key, value in values.items() if is_scenario_key(key)
        }
        return Job(self._source(values).vary(overrides, self.folder), self.settings(values))

    def check(self, remote: bool) -> None:
        """Refuse what is misspelt, or wrong at every point. A value out of range fails only its own point."""
        for values in self.points.probes():
            self._source(values)
            for part in (self.settings, self.job):
                if isinstance(error := _refusal(part, values), Misspelling):
                    raise error
        first = next((values for values in self.points if not _refusal(self.job, values)), None)
        if first is None:
            self.job(next(iter(self.points)))
        solvers: dict[tuple[str, ...], Settings] = {}
        varied = any(key.startswith(("method", "solver")) for key in self.points.keys)
        for values in self.points if varied else [first or {}]:
            with suppress(InputError):
                settings = self.settings(values)
                if name := settings.solver_name or settings.solver:
                    solvers.setdefault((name, *settings.solver_options), settings)
        for (name, *_), settings in solvers.items():
            # A solver that is missing here may be on a cluster's workers, or be one of several that are compared.
            _check_solver(
                name, settings.solver_options, bool(settings.question), remote or len(solvers) > 1
            )


def _refusal(
    part: Callable[[Mapping[str, Any]], object], values: Mapping[str, Any]
) -> InputError | None:
    try:
        part(values)
    except InputError as error:
        return error
    return None


def _check_solver(name: str, options: dict[str, Any], linear: bool, tolerate_missing: bool) -> None:
    if name in ("ipopt", "highs") and not options and linear == (name == "highs"):
        return  # It is always here, and importing Pyomo to see so would hold up the workers.
    from cranpos.solvers.discovery import MissingSolver, open_solver

    try:
        open_solver(name, options, linear=linear)
    except MissingSolver:
        if not tolerate_missing:
            raise
