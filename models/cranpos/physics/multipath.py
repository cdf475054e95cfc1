"""The signal model for multipath: Gaussian clutter behind the direct path, and what a site can still tell of range.

`energy` is each bin's kept signal-to-noise ratio for the direct path. docs/multipath.md has the mathematics.
"""

from functools import partial

import numpy as np

from cranpos import limits
from cranpos.errors import InputError
from cranpos.physics.links import from_db
from cranpos.physics.signal_model import SignalModel, Slope
from cranpos.scenario.environments import Environment
from cranpos.threads import on_one_thread

# Clutter this far under the multipath is added in every bin. It keeps the equations solvable at any SNR.
_DIFFUSE = 1e-11
_FAINT = 1e-3  # A mode of the clutter that is this far under the noise is left out.


@on_one_thread
def _clutter_modes(
    frequency_hz: np.ndarray, spread_s: float, faintest: float
) -> tuple[np.ndarray, np.ndarray]:
    """Orthogonal columns U, strongest first, with U U' the clutter's correlation to within `faintest`; their powers.

    An exponential delay profile has the correlation 1 / (1 + 2 pi i df spread). A pivoted Cholesky factor finds its
    modes without forming the whole matrix.
    """
    left = np.ones(len(frequency_hz))
    rows = np.empty((min(len(left), limits.ECHO_MODES), len(left)), dtype=complex)
    rank = 0
    while rank < len(left) and left.max() > faintest:
        if rank == len(rows):
            raise InputError(
                f"the multipath spans more than {limits.ECHO_MODES:,} resolvable delays, which is past the limit. "
                "Check channel.delay_spread_ns and signal.bandwidth_hz, or use fewer grid.bins."
            )
        pivot = left.argmax()
        correlation = 1 / (1 + 2j * np.pi * (frequency_hz - frequency_hz[pivot]) * spread_s)
        column = correlation - rows[:rank, pivot].conj() @ rows[:rank]
        rows[rank] = column / np.sqrt(left[pivot])
        left -= np.abs(rows[rank]) ** 2
        rank += 1
    modes, size, _ = np.linalg.svd(rows[:rank].T, full_matrices=False)
    return modes * size, size**2


class _Fit:
    """The likeliest clutter in each of `vectors`, `(count, bins)`, by Woodbury's identity."""

    def __init__(self, modes: np.ndarray, energy: np.ndarray, vectors: np.ndarray) -> None:
        from scipy.linalg import blas, lapack

        used = np.flatnonzero(energy)
        root = np.sqrt(energy[used])
        seen = (modes.take(used, axis=1) * root).T
        normal = blas.zherk(
            1.0, seen, 1.0, np.eye(len(modes), dtype=complex, order="F"), trans=2, overwrite_c=True
        )
        self._modes, self._vectors, self._factor = (
            modes,
            vectors,
            lapack.zpotrf(normal, overwrite_a=True)[0],
        )
        heard = blas.zgemm(1.0, seen, (vectors.take(used, axis=1) * root).T, trans_a=2)
        self._solve = partial(blas.ztrsm, 1.0, self._factor)
        self._half = self._solve(heard, trans_a=2)

    def explained(self) -> np.ndarray:
        """`(count,)`: the energy that the clutter accounts for."""
        return (np.abs(self._half) ** 2).sum(axis=0)

    def left(self, which: np.ndarray | list[int]) -> np.ndarray:
        """What remains of these vectors."""
        taken = self._solve(self._half[:, which]).T @ self._modes if len(which) else 0
        return self._vectors[which] - taken


class Multipath(SignalModel):
    def __init__(
        self, frequency_hz: np.ndarray, environment: Environment, reach_m: float = 0.0
    ) -> None:
        super().__init__(frequency_hz, environment, reach_m)
        power = float(from_db(-environment.k_factor_db))  # Of the clutter, over the direct path's.
        modes, powers = _clutter_modes(
            frequency_hz, environment.delay_spread_ns * 1e-9, _DIFFUSE / 10
        )
        self._modes, self._powers = np.ascontiguousarray(modes.T) * power**0.5, powers * power
        self._diffuse = _DIFFUSE * power * len(frequency_hz)
        self.direct_share = 1 / (1 + power)

    @on_one_thread
    def assess(self, energy: np.ndarray, sidelobes: bool = False) -> tuple[Slope, Slope]:
        information = peaks = Slope(0.0, np.zeros(len(energy)))
        if not energy.any():
            return information, peaks
        damping = 1 / (1 + self._diffuse * energy)
        energy = energy * damping
        centred = self.wavenumber - energy @ self.wavenumber / energy.sum()
        vectors = np.vstack(
            [np.ones(len(energy), complex), centred, *([self._lagged] if sidelobes else [])]
        )
        fit = _Fit(
            self._modes[: max(np.count_nonzero(self._powers * energy.max() > _FAINT), 1)],
            energy,
            vectors,
        )
        direct, slope = fit.left([0, 1])
        with_direct = vectors @ (energy * direct.conj())  # o' M x
        slope -= with_direct[1] / with_direct[0] * direct
        value = 2 * (energy * centred @ slope).real * (np.count_nonzero(energy) > 1)
        information = Slope(max(value, 0.0), 2 * (damping * np.abs(slope)) ** 2)
        if sidelobes:
            separation = (
                with_direct[0].real
                + energy.sum()
                - fit.explained()[2:]
                - 2 * np.abs(with_direct[2:])
            )
            turn = np.exp(-1j * np.angle(with_direct[2:, None]))
            peaks = self._ziv_zakai(
                separation, lambda n: np.abs(damping * (direct - turn[n] * fit.left(2 + n))) ** 2
            )
        return information, peaks
