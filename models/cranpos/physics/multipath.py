"""The signal model for multipath, which treats reflections as Gaussian clutter.

Let R be the clutter's covariance between bins, E the direct path's energy in each bin, and d the
bins' wavenumbers. With M = (R + diag(1 / E))^-1, the Fisher information about range is

    I = 2 (d' M d - |1' M d|^2 / (1' M 1)).

R has a low rank, so it is held as a few modes, and products with M come from Woodbury's identity.
docs/explanation/multipath.md has the mathematics.
"""

import numpy as np

from cranpos import limits
from cranpos.errors import InputError
from cranpos.physics.signal_model import SignalModel, ValueAndGradient
from cranpos.physics.units import from_db
from cranpos.scenario.environments import Environment
from cranpos.threads import on_one_thread

# White clutter of this power, relative to the multipath, is added to every bin. It keeps the
# equations well conditioned at any SNR.
_WHITE_CLUTTER = 1e-11
# A mode of the clutter whose power is less than this, relative to the noise, is left out.
_MIN_MODE_SNR = 1e-3

# The vectors that the clutter is fitted to are the direct path's response, its derivative by the
# range, and then the response at each lag. These are their rows.
_DIRECT = 0
_DERIVATIVE = 1
_FIRST_LAG = 2


class Multipath(SignalModel):
    """A known waveform, followed by reflections that have an exponential delay profile."""

    def __init__(
        self, frequency_hz: np.ndarray, environment: Environment, search_radius_m: float = 0.0
    ) -> None:
        super().__init__(frequency_hz, environment, search_radius_m)
        clutter_power = float(from_db(-environment.k_factor_db))  # The direct path has power 1.
        modes, mode_powers = _clutter_modes(
            frequency_hz, environment.delay_spread_ns * 1e-9, tolerance=_WHITE_CLUTTER / 10
        )
        self._modes = np.ascontiguousarray(modes.T) * clutter_power**0.5  # (modes, bins)
        self._mode_powers = mode_powers * clutter_power
        self._white_clutter_power = _WHITE_CLUTTER * clutter_power * len(frequency_hz)
        self.direct_power_fraction = 1 / (1 + clutter_power)

    @on_one_thread
    def range_accuracy(
        self, energy: np.ndarray, sidelobes: bool = False
    ) -> tuple[ValueAndGradient, ValueAndGradient]:
        bins = len(energy)
        if not energy.any():
            return ValueAndGradient.zero(bins), ValueAndGradient.zero(bins)

        # The white clutter acts as more noise, so it lowers each bin's energy.
        energy_factor = 1 / (1 + self._white_clutter_power * energy)
        energy = energy * energy_factor
        centred_wavenumber = self.wavenumber - energy @ self.wavenumber / energy.sum()
        rows = [np.ones(bins, complex), centred_wavenumber]
        if sidelobes:
            rows.append(self._delayed_responses)
        vectors = np.vstack(rows)

        # For any vector x, M x is the energy times the residual of x.
        fit = _ClutterFit(self._significant_modes(energy), energy, vectors)
        direct_residual, derivative_residual = fit.residuals([_DIRECT, _DERIVATIVE])
        with_direct = vectors @ (energy * direct_residual.conj())  # 1' M x, for each vector x

        # The direct path's amplitude and phase are unknown, so its response is projected out.
        derivative_residual -= with_direct[_DERIVATIVE] / with_direct[_DIRECT] * direct_residual
        value = 2 * (energy * centred_wavenumber @ derivative_residual).real
        if np.count_nonzero(energy) < 2:
            value = np.float64(0)  # One bin cannot tell a delay from a phase.
        gradient = 2 * (energy_factor * np.abs(derivative_residual)) ** 2
        information = ValueAndGradient(value=max(value, 0.0), gradient=gradient)
        if not sidelobes:
            return information, ValueAndGradient.zero(bins)

        # The separation is the squared distance between the direct path and its delayed response x,
        # in the metric M and at the phase that brings them nearest. It is
        # 1' M 1 + x' M x - 2 |1' M x|.
        correlation = with_direct[_FIRST_LAG:]
        explained = fit.explained_energy()[_FIRST_LAG:]
        separation = with_direct[_DIRECT].real + energy.sum() - explained - 2 * np.abs(correlation)
        phase_alignment = np.exp(-1j * np.angle(correlation[:, None]))

        def separation_gradient(lags: np.ndarray) -> np.ndarray:
            difference = direct_residual - phase_alignment[lags] * fit.residuals(_FIRST_LAG + lags)
            return np.abs(energy_factor * difference) ** 2

        return information, self._ziv_zakai_error(separation, separation_gradient)

    def _significant_modes(self, energy: np.ndarray) -> np.ndarray:
        """Return the modes that are not far under the noise, and at least the strongest."""
        count = np.count_nonzero(self._mode_powers * energy.max() > _MIN_MODE_SNR)
        return self._modes[: max(count, 1)]


class _ClutterFit:
    """The most likely clutter in each of several vectors, by regularized least squares.

    `modes` is `(modes, bins)`, `energy` is `(bins,)` and `vectors` is `(vectors, bins)`. With A as
    the modes weighted by the root of the energy, the normal matrix is identity + A' A. The fit is
    the inner loop of a design, so it calls BLAS and LAPACK directly.
    """

    def __init__(self, modes: np.ndarray, energy: np.ndarray, vectors: np.ndarray) -> None:
        from scipy.linalg import blas, lapack

        self._modes = modes
        self._vectors = vectors

        sent_bins = np.flatnonzero(energy)
        amplitude = np.sqrt(energy[sent_bins])
        weighted_modes = (modes.take(sent_bins, axis=1) * amplitude).T
        weighted_vectors = (vectors.take(sent_bins, axis=1) * amplitude).T

        # To BLAS, a `trans` of 2 means the conjugate transpose.
        identity = np.eye(len(modes), dtype=complex, order="F")
        normal_matrix = blas.zherk(1.0, weighted_modes, 1.0, identity, trans=2, overwrite_c=True)
        # The factorization cannot fail. No eigenvalue is under 1, and the white clutter keeps the
        # largest far below 1 / (the rounding error).
        self._cholesky, _ = lapack.zpotrf(normal_matrix, overwrite_a=True)
        right_sides = blas.zgemm(1.0, weighted_modes, weighted_vectors, trans_a=2)
        self._solve_triangular = blas.ztrsm
        self._forward_solution = self._solve_triangular(1.0, self._cholesky, right_sides, trans_a=2)

    def explained_energy(self) -> np.ndarray:
        """Return the energy of each vector that the clutter accounts for, `(vectors,)`."""
        return (np.abs(self._forward_solution) ** 2).sum(axis=0)

    def residuals(self, rows: np.ndarray | list[int]) -> np.ndarray:
        """Return the vectors of these rows less their fitted clutter, `(rows, bins)`."""
        if len(rows) == 0:  # BLAS refuses an empty matrix.
            return self._vectors[rows]
        coefficients = self._solve_triangular(1.0, self._cholesky, self._forward_solution[:, rows])
        return self._vectors[rows] - coefficients.T @ self._modes


@on_one_thread
def _clutter_modes(
    frequency_hz: np.ndarray, delay_spread_s: float, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the modes of clutter of power 1, `(bins, modes)`, and their powers, strongest first.

    The modes are orthogonal columns U, and U U' is the clutter's correlation to within
    `tolerance`. An exponential delay profile has the correlation 1 / (1 + 2 pi i df spread) between
    bins that are df apart. A pivoted Cholesky factorization finds the modes without forming that
    whole matrix. Raises InputError if that takes more than `limits.ECHO_MODES` modes.
    """
    bins = len(frequency_hz)
    residual_diagonal = np.ones(bins)
    factor = np.empty((min(bins, limits.ECHO_MODES), bins), dtype=complex)
    rank = 0
    while rank < bins and residual_diagonal.max() > tolerance:
        if rank == len(factor):
            raise InputError(
                f"the multipath spans more than {limits.ECHO_MODES:,} resolvable delays, which is "
                "past the limit. Check channel.delay_spread_ns and signal.bandwidth_hz, or use "
                "fewer grid.bins."
            )
        pivot = residual_diagonal.argmax()
        correlation = 1 / (1 + 2j * np.pi * (frequency_hz - frequency_hz[pivot]) * delay_spread_s)
        residual_column = correlation - factor[:rank, pivot].conj() @ factor[:rank]
        factor[rank] = residual_column / np.sqrt(residual_diagonal[pivot])
        residual_diagonal -= np.abs(factor[rank]) ** 2
        rank += 1
    unit_modes, singular_values, _ = np.linalg.svd(factor[:rank].T, full_matrices=False)
    return unit_modes * singular_values, singular_values**2
