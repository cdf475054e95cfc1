"""From a study's lists, ranges and samples to its points."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from cranpos import limits
from cranpos.errors import InputError, Misspelling, require_within_limit, suggest
from cranpos.experiments.studies.schema import Range, Sampling, Settings, Span, Study
from cranpos.scenario.overrides import check_key
from cranpos.scenario.schema import Scenario
from cranpos.scenario.validation import tables_with, validate

_OWN_KEYS = ("scenario", *Settings.model_fields)


def is_scenario_key(key: str) -> bool:
    return key.partition(".")[0] not in _OWN_KEYS


def _varied(table: Mapping[str, Any], label: str, prefix: str = "") -> dict[str, Any]:
    """Each key with its list or range. TOML reads an unquoted table.key as a nested table, which is undone."""
    found: dict[str, Any] = {}
    for name, value in table.items():
        key = f"{prefix}{name}"
        if "." not in key and key not in (*_OWN_KEYS, *Scenario.model_fields):
            homes = [f"{home}.{key}" for home in tables_with(Scenario, key)]
            raise Misspelling(
                f"{label}: unknown key {key!r}. {suggest([*homes, key][0], homes or _OWN_KEYS)}"
            )
        if is_scenario_key(key):
            check_key(key)
        elif "." in key and not key.startswith("solver_options."):
            raise Misspelling(f"{label}: unknown key {key!r}. {suggest(key, _OWN_KEYS)}")
        if isinstance(value, dict) and (key in Scenario.model_fields or key == "solver_options"):
            found |= _varied(value, label, f"{key}.")
        elif isinstance(value, dict) or (isinstance(value, list) and value):
            found[key] = value
        else:
            raise InputError(
                f"{label}: {key} is {value!r}, but must be a list of values, or a range such as "
                "{start = 1, stop = 5, count = 9}"
            )
    return found


def _along(key: str, span: Span, fraction: np.ndarray) -> list[Any]:
    if span.scale == "log":
        values = span.start * (span.stop / span.start) ** fraction
    else:
        values = span.start + (span.stop - span.start) * fraction
    # Twelve digits keep 0.30000000000000004 out of the table.
    return [
        round(v) if key in ("grid.bins", "solver_options.max_iter") else float(f"{v:.12g}")
        for v in values.tolist()
    ]


@dataclass(frozen=True)
class Points:
    """Every combination of the grid's values, each with every sample."""

    grid: dict[str, list[Any]]
    samples: dict[str, list[Any]]

    @property
    def keys(self) -> list[str]:
        return [*self.grid, *self.samples]

    def __len__(self) -> int:
        return math.prod(map(len, self.grid.values())) * max(
            map(len, self.samples.values()), default=1
        )

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for combination in product(*self.grid.values()):
            for sample in zip(*self.samples.values(), strict=True) if self.samples else [()]:
                yield dict(zip(self.keys, (*combination, *sample), strict=True))

    def probes(self) -> Iterator[dict[str, Any]]:
        """The first point, with each value that is not a number in turn. Only those can be misspelt."""
        first = next(iter(self))
        yield first
        for key, values in (self.grid | self.samples).items():
            words = {repr(value): value for value in values if not isinstance(value, int | float)}
            yield from (first | {key: value} for value in words.values())


def make_points(study: Study, label: str) -> Points:
    grid = {}
    for key, value in _varied(study.grid, f"{label}, grid").items():
        if isinstance(value, dict):
            steps = validate(Range, value, f"{label}, grid, {key}")
            value = _along(key, steps, np.linspace(0, 1, steps.count))
        grid[key] = value
    samples, count = {}, 1
    if study.sample:
        own = {key: value for key, value in study.sample.items() if key in Sampling.model_fields}
        varied = _varied(
            {k: v for k, v in study.sample.items() if k not in own}, f"{label}, sample"
        )
        sampling = validate(Sampling, own, f"{label}, sample")
        count, random = sampling.count, np.random.default_rng(sampling.seed)
        for key, value in varied.items():
            # A Latin hypercube. It is drawn here because SciPy's does not keep a seed's points between versions.
            fraction = (random.permutation(count) + random.random(count)) / count
            if isinstance(value, dict):
                samples[key] = _along(
                    key, validate(Span, value, f"{label}, sample, {key}"), fraction
                )
            else:
                samples[key] = [value[int(part * len(value))] for part in fraction]
    if twice := grid.keys() & samples.keys():
        raise InputError(f"{label}: {min(twice)} is in both the grid and the sample. Keep one.")
    if not (grid or samples):
        raise InputError(
            f'{label} varies nothing. Add a [grid], such as "fronthaul.capacity_bps_hz" = [0.1, 1].'
        )
    total = count * math.prod(map(len, grid.values()))
    require_within_limit(
        total, limits.STUDY_POINTS, f"{label} has {total:,} points", "Use a [sample]."
    )
    return Points(grid, samples)
