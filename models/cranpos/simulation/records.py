"""What `evaluate` and `simulate` return. docs/commands.md describes the fields."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from cranpos.design.outages import Outage
from cranpos.tables import Tabular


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
class Evaluation(Tabular):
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
    predicted_percentiles_m: dict[str, float] = field(default_factory=dict)
    covered_share: float = 1.0
    outages: tuple[Outage, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def headline(self) -> str:
        return f"Worst error bound {self.worst_case_m:.4g} m, with {self.covered_share:.1%} of the region covered"

    def table_rows(self) -> list[dict[str, Any]]:
        """One for each percentile of the region."""
        return [
            {"percentile": int(percent), "bound_m": bound, "predicted_m": self.predicted_percentiles_m.get(percent)}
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
class Simulation(Trials, Tabular):
    position_m: tuple[float, float] | None  # None for many targets
    trials: int
    seed: int
    fading: bool
    echoes: int
    outlier_risk: float | None
    baselines: dict[str, Trials]
    predicted_percentiles_m: dict[str, float]
    channels: str | None
    targets_m: np.ndarray = field(repr=False, compare=False)  # (trials, 2)

    def headline(self) -> str:
        return f"{self.trials:,} trials"

    def table_rows(self) -> list[dict[str, Any]]:
        """One for each scheme."""
        return [
            {"scheme": name, "rmse_m": one.rmse_m, "bound_m": one.bound_m, "outlier_share": one.outlier_share}
            | {f"p{percent}_m": value for percent, value in one.percentiles_m.items()}
            for name, one in {"design": self, **self.baselines}.items()
        ]

    def to_dict(self) -> dict[str, Any]:
        """Everything but the arrays."""
        return asdict(self, dict_factory=lambda pairs: {k: v for k, v in pairs if not isinstance(v, np.ndarray)})
