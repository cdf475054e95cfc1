"""The results of `evaluate`, of `simulate` and of the forecast.

The fields of `Evaluation` and `Simulation`, and of the records within them, are public.
docs/reference/results.md describes each one. `Forecast` is internal.

Percentiles are keyed by their number as text, such as "90", as they are in JSON.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cranpos.design.outages import Outage
from cranpos.output import format_length
from cranpos.tables import Tabular
from cranpos.threads import on_one_thread


class Forecast(NamedTuple):
    """The errors to expect of a design, from a short simulation.

    Attributes
    ----------
    percentiles_m
        Percentiles of the error. There are none if the design cannot be simulated.
    tail_interval_m
        A confidence interval for the 90th percentile.
    outlier_share
        The fraction of the trials whose error was far above the bound.
    errors_m
        `(trials,)`: the error of each trial, in the order of their numbers.
    note
        The reason why the figures are missing or cannot be relied on, or else None.
    """

    percentiles_m: dict[str, float]
    tail_interval_m: tuple[float, float]
    outlier_share: float
    errors_m: np.ndarray
    note: str | None

    @classmethod
    def unavailable(cls, reason: str) -> "Forecast":
        """Return a forecast that has no figures, and the `reason` as its note.

        Callers recognize it by its empty `percentiles_m`. Its other numbers are placeholders.
        """
        return cls(
            percentiles_m={},
            tail_interval_m=(0.0, np.inf),
            outlier_share=0.0,
            errors_m=np.empty(0),
            note=reason,
        )


@dataclass(frozen=True)
class _WithForecast:
    """A result that computes its forecast only when that is first read, since it takes seconds.

    `forecaster` computes the forecast, and is None for a run that was interrupted. The first use of
    `predicted_percentiles_m`, `forecast_note` or `to_dict` calls it, and the result is kept.
    """

    forecaster: Callable[[], Forecast] | None = field(
        default=None, repr=False, compare=False, kw_only=True
    )

    @cached_property
    def _forecast(self) -> Forecast:
        if self.forecaster is None:
            return Forecast.unavailable("the run was interrupted")
        return on_one_thread(self.forecaster)()

    @property
    def predicted_percentiles_m(self) -> dict[str, float]:
        """Percentiles of the errors to expect. There are none if they cannot be forecast."""
        return dict(self._forecast.percentiles_m)

    @property
    def forecast_note(self) -> str | None:
        """The reason why the errors to expect cannot be relied on, or else None."""
        return self._forecast.note

    def to_dict(self) -> dict[str, Any]:
        """Return the result and its forecast as plain data, without the arrays.

        If the forecast has not been read yet, this runs its simulation, which can take seconds.
        """
        # The forecaster is dropped first, or `asdict` would deep-copy the design that it holds.
        data = asdict(replace(self, forecaster=None), dict_factory=_dict_without_arrays)
        del data["forecaster"]
        data["predicted_percentiles_m"] = self.predicted_percentiles_m
        data["forecast_note"] = self.forecast_note
        return data


def _dict_without_arrays(items: list[tuple[str, Any]]) -> dict[str, Any]:
    return {key: value for key, value in items if not isinstance(value, np.ndarray)}


@dataclass(frozen=True)
class PointError:
    """The error bound at a position that the user chose."""

    position_m: tuple[float, float]
    error_m: float | None  # It is None if a target there cannot be located.
    in_region: bool
    visible_sites: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class AverageRate:
    """One site's mean rate under fading, beside its capacity and the rate that is reserved."""

    name: str
    capacity_bps_hz: float
    rate_bps_hz: float  # This is the paper's upper bound (3) on the mean.
    average_rate_bps_hz: float


@dataclass(frozen=True)
class Evaluation(_WithForecast, Tabular):
    """The result of `evaluate`: a design's bounds over the region, at points, and under fading."""

    worst_case_m: float
    worst_point_m: tuple[float, float]
    rayleigh_worst_m: float
    rayleigh_standard_error_m: float
    percentiles_m: dict[str, float]
    outlier_risk: float | None
    points: tuple[PointError, ...]
    sites: tuple[AverageRate, ...]
    positions: int
    draws: int
    seed: int
    warnings: tuple[str, ...]
    gap: float | None = None
    covered_share: float = 1.0
    outages: tuple[Outage, ...] = ()
    worst_case_is_sampled: bool = False

    def headline(self) -> str:
        """Return the line that stands above the table."""
        worst_case = format_length(self.worst_case_m, 4)
        if self.worst_case_is_sampled:
            worst_case += " (sampled)"
        return (
            f"Worst error bound {worst_case}, with {self.covered_share:.1%} of the region covered"
        )

    def table_rows(self) -> list[dict[str, Any]]:
        """Return a row for each percentile, with its bound and its error to expect.

        Like `to_dict`, this runs the forecast if it has not been read yet.
        """
        return [
            {
                "percentile": int(percent),
                "bound_m": bound_m,
                "predicted_m": self.predicted_percentiles_m.get(percent),
            }
            for percent, bound_m in self.percentiles_m.items()
        ]


@dataclass(frozen=True)
class MeasuredRate:
    """The rate that one site really sent, from the sizes of its frames.

    `measured_bps_hz` is the maximum over the trials, and so is the one to compare with the
    capacity. `mean_bps_hz` is the mean over the trials.
    """

    name: str
    capacity_bps_hz: float
    measured_bps_hz: float
    mean_bps_hz: float


@dataclass(frozen=True)
class Trials:
    """The statistics of one scheme, which is the design or a baseline, over all the trials.

    Attributes
    ----------
    rmse_interval_m
        The 95% confidence interval of `rmse_m`.
    outlier_share
        The fraction of the trials whose error was over `OUTLIER_FACTOR` times their bound.
    bound_m
        The RMS of the Cramér-Rao bound over the same targets.
    estimates_m
        `(trials, 2)`: the estimated positions. This is the only field with a value for each trial.
    bound_covariance_m2
        `(2, 2)`: the Cramér-Rao bound as a matrix, averaged over the targets.
    """

    rmse_m: float
    rmse_interval_m: tuple[float, float]
    percentiles_m: dict[str, float]
    outlier_share: float
    bound_m: float
    sites: tuple[MeasuredRate, ...]
    estimates_m: np.ndarray = field(repr=False, compare=False)
    bound_covariance_m2: np.ndarray = field(repr=False, compare=False)


@dataclass(frozen=True)
class Simulation(Trials, _WithForecast, Tabular):
    """The result of `simulate`. The statistics that it inherits are those of the design."""

    position_m: tuple[float, float] | None  # It is None if the trials had different targets.
    trials: int
    seed: int
    fading: bool
    echoes: int
    outlier_risk: float | None
    baselines: dict[str, Trials]
    channels: str | None
    targets_m: np.ndarray = field(repr=False, compare=False)  # (trials, 2)
    interrupted: bool = False  # After Ctrl-C, `trials` counts only those that had finished.

    def headline(self) -> str:
        """Return the line that stands above the table."""
        return f"{self.trials:,} trials"

    def table_rows(self) -> list[dict[str, Any]]:
        """Return a row for the design, and one for each baseline."""
        rows = []
        for name, statistics in {"design": self, **self.baselines}.items():
            row = {
                "scheme": name,
                "rmse_m": statistics.rmse_m,
                "bound_m": statistics.bound_m,
                "outlier_share": statistics.outlier_share,
            }
            for percent, error_m in statistics.percentiles_m.items():
                row[f"p{percent}_m"] = error_m
            rows.append(row)
        return rows
