"""What `evaluate` and `simulate` return. docs/commands.md describes the fields."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cranpos.design.outages import Outage
from cranpos.output import length
from cranpos.tables import Tabular
from cranpos.threads import on_one_thread


class Forecast(NamedTuple):
    percentiles_m: dict[str, float]  # Empty where the design cannot be simulated.
    interval_m: tuple[float, float]  # of the 90th percentile
    outlier_share: float
    errors_m: np.ndarray  # (trials,), in their order
    note: str | None  # Why the figures are not to be relied on, if so.

    @classmethod
    def none(cls, why: str) -> "Forecast":
        return cls({}, (0.0, np.inf), 0.0, np.empty(0), why)


@dataclass(frozen=True)
class _WithForecast:
    """A result that works out its forecast when that is first read, since it takes seconds."""

    forecaster: Callable[[], Forecast] | None = field(
        default=None, repr=False, compare=False, kw_only=True
    )

    @cached_property
    def _forecast(self) -> Forecast:
        return (
            on_one_thread(self.forecaster)()
            if self.forecaster
            else Forecast.none("the run was interrupted")
        )

    @property
    def predicted_percentiles_m(self) -> dict[str, float]:
        return dict(self._forecast.percentiles_m)

    @property
    def forecast_note(self) -> str | None:
        return self._forecast.note

    def to_dict(self) -> dict[str, Any]:
        """Everything but the arrays."""

        def kept(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
            return {
                key: value
                for key, value in pairs
                if key != "forecaster" and not isinstance(value, np.ndarray)
            }

        forecast = {
            "predicted_percentiles_m": self.predicted_percentiles_m,
            "forecast_note": self.forecast_note,
        }
        return asdict(replace(self, forecaster=None), dict_factory=kept) | forecast


@dataclass(frozen=True)
class PointError:
    position_m: tuple[float, float]
    error_m: float | None
    in_region: bool
    visible_sites: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class AverageRate:
    name: str
    capacity_bps_hz: float
    rate_bps_hz: float
    average_rate_bps_hz: float


@dataclass(frozen=True)
class Evaluation(_WithForecast, Tabular):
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
        worst = length(self.worst_case_m, 4) + " (sampled)" * self.worst_case_is_sampled
        return f"Worst error bound {worst}, with {self.covered_share:.1%} of the region covered"

    def table_rows(self) -> list[dict[str, Any]]:
        """One for each percentile of the region."""
        return [
            {
                "percentile": int(percent),
                "bound_m": bound,
                "predicted_m": self.predicted_percentiles_m.get(percent),
            }
            for percent, bound in self.percentiles_m.items()
        ]


@dataclass(frozen=True)
class MeasuredRate:
    name: str
    capacity_bps_hz: float
    measured_bps_hz: float  # The most in any trial.
    mean_bps_hz: float


@dataclass(frozen=True)
class Trials:
    """One scheme's results."""

    rmse_m: float
    rmse_interval_m: tuple[float, float]
    percentiles_m: dict[str, float]
    outlier_share: float
    bound_m: float
    sites: tuple[MeasuredRate, ...]
    estimates_m: np.ndarray = field(repr=False, compare=False)  # (trials, 2)
    bound_covariance_m2: np.ndarray = field(repr=False, compare=False)  # (2, 2)


@dataclass(frozen=True)
class Simulation(Trials, _WithForecast, Tabular):
    position_m: tuple[float, float] | None  # None for many targets
    trials: int
    seed: int
    fading: bool
    echoes: int
    outlier_risk: float | None
    baselines: dict[str, Trials]
    channels: str | None
    targets_m: np.ndarray = field(repr=False, compare=False)  # (trials, 2)
    interrupted: bool = False  # By Ctrl-C. `trials` are then those that were done.

    def headline(self) -> str:
        return f"{self.trials:,} trials"

    def table_rows(self) -> list[dict[str, Any]]:
        """One for each scheme."""
        return [
            {
                "scheme": name,
                "rmse_m": one.rmse_m,
                "bound_m": one.bound_m,
                "outlier_share": one.outlier_share,
            }
            | {f"p{percent}_m": value for percent, value in one.percentiles_m.items()}
            for name, one in {"design": self, **self.baselines}.items()
        ]
