"""Expand a study's lists, ranges and samples into its points.

The table `grid` gives a full factorial design, and the table `sample` a Latin hypercube. A study
that has both runs every sample at every combination of the grid.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from cranpos import limits
from cranpos.errors import InputError, Misspelling, require_within_limit, suggest
from cranpos.experiments.studies.schema import Interval, PointSettings, Range, Sampling, Study
from cranpos.scenario.overrides import check_key
from cranpos.scenario.schema import Scenario
from cranpos.scenario.validation import tables_with, validate

# A point maps each key that the study varies to one value.
Point = dict[str, Any]

# A study can vary these keys of its own, besides the keys within a scenario.
_STUDY_KEYS = ("scenario", *PointSettings.model_fields)
# The values that a range gives to these keys are rounded to integers.
_INTEGER_KEYS = ("grid.bins", "solver_options.max_iter")


def is_scenario_key(key: str) -> bool:
    """Return whether a varied key belongs within the scenario, and is not the study's own."""
    table = key.partition(".")[0]
    return table not in _STUDY_KEYS


@dataclass(frozen=True)
class Points:
    """The points of a study: every combination of the grid's values, each with every sample.

    Both attributes map a key to its values. All the lists in `samples` have the same length.
    """

    grid: dict[str, list[Any]]
    samples: dict[str, list[Any]]

    @property
    def keys(self) -> list[str]:
        """The keys that vary, in the order of their columns in the results."""
        return [*self.grid, *self.samples]

    @property
    def count(self) -> int:
        """The number of points."""
        combinations = math.prod(len(values) for values in self.grid.values())
        samples = max((len(values) for values in self.samples.values()), default=1)
        return combinations * samples

    @property
    def first(self) -> Point:
        """The first point."""
        return {key: values[0] for key, values in (self.grid | self.samples).items()}

    def __iter__(self) -> Iterator[Point]:
        # Without a sample, one empty tuple gives each combination of the grid a single point.
        samples: list[tuple[Any, ...]] = [()]
        if self.samples:
            samples = list(zip(*self.samples.values(), strict=True))
        for combination in product(*self.grid.values()):
            for sample in samples:
                yield dict(zip(self.keys, combination + sample, strict=True))

    def spelling_probes(self) -> Iterator[Point]:
        """Yield a few points that between them hold every value that could be misspelt.

        They are the first point, and then that point with each non-numeric value in turn.
        """
        first = self.first
        yield first
        for key, values in (self.grid | self.samples).items():
            # Lists and tables cannot be hashed, so repeats are recognized by their text.
            distinct = {
                repr(value): value for value in values if not isinstance(value, int | float)
            }
            for value in distinct.values():
                yield first | {key: value}


def make_points(study: Study, label: str) -> Points:
    """Return the points of a study. `label` names the study in error messages."""
    grid = _expand_grid(study.grid, f"{label}, grid")
    samples = _draw_samples(study.sample, f"{label}, sample") if study.sample else {}

    keys_in_both = grid.keys() & samples.keys()
    if keys_in_both:
        raise InputError(
            f"{label}: {min(keys_in_both)} is in both the grid and the sample. Keep one."
        )
    if not grid and not samples:
        raise InputError(
            f'{label} varies nothing. Add a [grid], such as "fronthaul.capacity_bps_hz" = [0.1, 1].'
        )
    points = Points(grid=grid, samples=samples)
    description = f"{label} has {points.count:,} points"
    require_within_limit(points.count, limits.STUDY_POINTS, description, "Use a [sample].")
    return points


def _expand_grid(table: Mapping[str, Any], label: str) -> dict[str, list[Any]]:
    """Return each key of the table `grid` with the list of its values."""
    grid = {}
    for key, values in _varied_keys(table, label).items():
        if isinstance(values, dict):
            steps = validate(Range, values, f"{label}, {key}")
            grid[key] = _interpolate(key, steps, np.linspace(0, 1, steps.count))
        else:
            grid[key] = values
    return grid


def _draw_samples(table: Mapping[str, Any], label: str) -> dict[str, list[Any]]:
    """Return each key of the table `sample` with its values in a Latin hypercube.

    SciPy's sampler is not used, because its points for one seed differ between SciPy's versions.
    """
    options = {key: value for key, value in table.items() if key in Sampling.model_fields}
    to_vary = {key: value for key, value in table.items() if key not in options}
    varied = _varied_keys(to_vary, label)
    sampling = validate(Sampling, options, label)
    random = np.random.default_rng(sampling.seed)

    samples = {}
    for key, values in varied.items():
        strata = random.permutation(sampling.count)
        fractions = (strata + random.random(sampling.count)) / sampling.count
        if isinstance(values, dict):
            interval = validate(Interval, values, f"{label}, {key}")
            samples[key] = _interpolate(key, interval, fractions)
        else:
            samples[key] = [values[int(fraction * len(values))] for fraction in fractions]
    return samples


def _varied_keys(table: Mapping[str, Any], label: str, prefix: str = "") -> dict[str, Any]:
    """Return each dotted key of a table with its list of values, or with its range.

    TOML reads an unquoted `table.key` as a nested table. Such a table is flattened again.
    """
    varied: dict[str, Any] = {}
    for name, value in table.items():
        key = f"{prefix}{name}"
        _require_known_key(key, label)
        names_a_table = key in Scenario.model_fields or key == "solver_options"
        if isinstance(value, dict) and names_a_table:
            varied |= _varied_keys(value, label, prefix=f"{key}.")
        elif isinstance(value, dict) or (isinstance(value, list) and value):
            varied[key] = value
        else:
            raise InputError(
                f"{label}: {key} is {value!r}, but must be a list of values, or a range such as "
                "{start = 1, stop = 5, count = 9}"
            )
    return varied


def _require_known_key(key: str, label: str) -> None:
    """Raise a Misspelling unless a study can vary this key."""
    is_dotted = "." in key
    if not is_dotted and key not in _STUDY_KEYS and key not in Scenario.model_fields:
        # This may be a key of the scenario whose table was left out.
        full_keys = [f"{table}.{key}" for table in tables_with(Scenario, key)]
        hint = suggest(full_keys[0], full_keys) if full_keys else suggest(key, _STUDY_KEYS)
        raise Misspelling(f"{label}: unknown key {key!r}. {hint}")
    if is_scenario_key(key):
        check_key(key)
    elif is_dotted and not key.startswith("solver_options."):
        raise Misspelling(f"{label}: unknown key {key!r}. {suggest(key, _STUDY_KEYS)}")


def _interpolate(key: str, interval: Interval, fractions: np.ndarray) -> list[Any]:
    """Return the values of `key` that lie these `fractions` of the way along an interval."""
    if interval.scale == "log":
        values = interval.start * (interval.stop / interval.start) ** fractions
    else:
        values = interval.start + (interval.stop - interval.start) * fractions
    if key in _INTEGER_KEYS:
        return [round(value) for value in values.tolist()]
    # Rounding to twelve digits keeps 0.30000000000000004 out of the results.
    return [float(f"{value:.12g}") for value in values.tolist()]
