"""Read a study, check it before any point runs, and turn its points into jobs."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from cranpos.errors import InputError, Misspelling
from cranpos.experiments.studies.job import PLAN_COLUMNS, Job
from cranpos.experiments.studies.points import Point, is_scenario_key, make_points
from cranpos.experiments.studies.schema import PLAN_GOAL_KEYS, SOLVE_KEYS, PointSettings, Study
from cranpos.output import PathLike
from cranpos.scenario import bundled
from cranpos.scenario.load import ScenarioSource
from cranpos.scenario.overrides import check_key, flatten_overrides, to_plain_data
from cranpos.scenario.readers.documents import read_document
from cranpos.scenario.validation import validate

StudyLike = PathLike | Mapping[str, Any]

# The results of every study have these columns.
_LEADING_COLUMNS = (
    "status",
    "worst_case_m",
    "cover_bound_m",
    "gap",
    "iterations",
    "solver_used",
    "total_bps_hz",
)


class StudyDefinition:
    """A study that has been read from a path, a bundled name or a dict.

    Attributes
    ----------
    label
        The study's name in error messages.
    folder
        The folder that the study's relative paths start from.
    study
        The validated contents of the file.
    points
        The combinations of values that the study solves.
    """

    def __init__(self, source: StudyLike) -> None:
        if isinstance(source, Mapping):
            document = to_plain_data(source)
            self.label = "study"
            self.folder = Path()
        elif isinstance(source, str | os.PathLike):
            path = bundled.find_file(source, "study")
            document = read_document(path)
            self.label = str(source)
            self.folder = path.parent
        else:
            raise InputError(
                f"a study is a path, a bundled name or a dict, not {type(source).__name__}"
            )
        self.study = validate(Study, document, self.label)
        self.points = make_points(self.study, self.label)
        self._fixed_overrides = flatten_overrides(self.study.set)
        self._fixed_settings = self.study.model_dump(
            include=set(PointSettings.model_fields), exclude_unset=True
        )
        self._opened_scenarios: dict[int, ScenarioSource] = {}

        if self.study.scenario is None and "scenario" not in self.points.keys:
            raise InputError(
                f"{self.label}: scenario is missing. "
                'Give a file or a bundled name, as in scenario = "paper".'
            )
        for key in self._fixed_overrides:
            check_key(key)

    @property
    def columns(self) -> list[str]:
        """The columns of results.csv that follow the point's number and the varied keys."""
        keys_in_use = {*self._fixed_settings, *self.points.keys}
        has_plans = bool(keys_in_use & PLAN_GOAL_KEYS)
        columns = list(_LEADING_COLUMNS)
        if has_plans:
            columns += PLAN_COLUMNS
        if "rayleigh" in keys_in_use:
            columns.append("rayleigh_worst_m")
        columns += ["message", "design"]
        if "outages" in keys_in_use:
            columns.append("outage_worst_case_m")
        if has_plans:
            columns.append("links")
        columns += ["covered_share", "worst_case_is_sampled"]
        return columns

    def make_job(self, point: Point) -> Job:
        """Return the job of one point, or raise an InputError if its values are invalid."""
        varied = {key: value for key, value in point.items() if is_scenario_key(key)}
        scenario = self._base_scenario(point).with_overrides(
            self._fixed_overrides | varied, self.folder
        )
        return Job(scenario=scenario, settings=self._make_settings(point))

    def check(self, on_cluster: bool) -> None:
        """Raise an InputError for a misspelling, an unusable solver, or if no point is valid.

        A value that is merely out of range passes, since it fails only the points that have it.
        """
        self._check_spelling()
        valid_point = self._first_valid_point()
        varies_solver = any(key.startswith(("method", "solver")) for key in self.points.keys)
        solver_uses = self._distinct_solver_uses(self.points if varies_solver else [valid_point])
        # A solver that is missing here may be installed on the cluster's workers. In a study that
        # compares several solvers, the others are still worth running.
        may_be_missing = on_cluster or len(solver_uses) > 1
        for name, settings in solver_uses:
            _check_solver(name, settings, may_be_missing)

    def _base_scenario(self, point: Point) -> ScenarioSource:
        """Return the point's scenario before any override. Each scenario is opened only once."""
        scenario = point.get("scenario", self.study.scenario)
        # A scenario can be a dict, which has no hash. The study keeps every scenario alive, so
        # an id is never reused, and can be the key.
        if id(scenario) not in self._opened_scenarios:
            self._opened_scenarios[id(scenario)] = ScenarioSource.open(scenario, self.folder)
        return self._opened_scenarios[id(scenario)]

    def _make_settings(self, point: Point) -> PointSettings:
        """Return the study's fixed settings, overridden by those that the point varies.

        An InputError is raised if a setting is invalid, or if the settings contradict each other.
        """
        values = dict(self._fixed_settings)
        solver_options = {}
        for key, value in point.items():
            if key.startswith("solver_options."):
                solver_options[key.removeprefix("solver_options.")] = value
            elif key in PointSettings.model_fields:
                values[key] = value
        if solver_options:
            values["solver_options"] = values.get("solver_options", {}) | solver_options
        settings = validate(PointSettings, values, self.label)

        has_solve_keys = bool(values.keys() & SOLVE_KEYS)
        if len(settings.plan_goal) > 1 or (settings.plan_goal and has_solve_keys):
            raise InputError(
                f"{self.label}: a plan takes one budget or target, "
                "and no method, start, spread or presolve"
            )
        if settings.plan_options and not settings.plan_goal:
            first_option = next(iter(settings.plan_options))
            raise InputError(
                f"{self.label}: {first_option} is for a plan. Give a budget or a target too."
            )
        return settings

    def _check_spelling(self) -> None:
        """Raise an InputError for a scenario that cannot be opened, or for a misspelt value."""
        for point in self.points.spelling_probes():
            self._base_scenario(point)
            # The settings are also tried alone, or a bad scenario would hide a misspelt setting.
            for make in (self._make_settings, self.make_job):
                try:
                    make(point)
                except Misspelling:
                    raise
                except InputError:
                    continue  # This fails only its own point, whose row will give the cause.

    def _first_valid_point(self) -> Point:
        """Return the first point that makes a job. If none does, raise the first point's error."""
        first_error = None
        for point in self.points:
            try:
                self.make_job(point)
            except InputError as error:
                if first_error is None:
                    first_error = error
            else:
                return point
        assert first_error is not None, "a study has at least one point"
        raise first_error

    def _distinct_solver_uses(self, points: Iterable[Point]) -> list[tuple[str, PointSettings]]:
        """Return a solver's name and settings, once for each solver and set of option names."""
        uses: dict[tuple[str, ...], tuple[str, PointSettings]] = {}
        for point in points:
            try:
                settings = self._make_settings(point)
            except InputError:
                continue  # This fails only its own point, whose row will give the cause.
            # A solver that is named is checked even where the method does not use it.
            name = settings.solver_name
            if name is None:
                name = settings.solver
            if name:
                uses.setdefault((name, *settings.solver_options), (name, settings))
        return list(uses.values())


def _check_solver(name: str, settings: PointSettings, may_be_missing: bool) -> None:
    """Raise an InputError if a solver is unknown or unsuitable, or rejects one of its options."""
    is_plan = bool(settings.plan_goal)
    default_name = "highs" if is_plan else "ipopt"
    if name == default_name and not settings.solver_options:
        # The default is always installed. To confirm that would import Pyomo, which is slow.
        return
    from cranpos.solvers.discovery import MissingSolver, open_solver

    try:
        open_solver(name, settings.solver_options, linear=is_plan)
    except MissingSolver:
        if not may_be_missing:
            raise
