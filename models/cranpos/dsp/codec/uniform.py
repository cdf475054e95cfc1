"""A ladder of uniform quantizers for a unit Gaussian, each decoded to its cells' centroids."""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from cranpos.errors import InputError

# Steps, in standard deviations. The finest is 83 dB below the signal, and the coarsest all but never fires.
STEPS = 2.0 ** (np.arange(-12 * 64, 3 * 64 + 17) / 64)
DROPPED = len(STEPS)
_REACH = 8.0  # Standard deviations. Multipath can make a bin louder than its model.
_FINE = 1 / 8  # Up to this step, the high-resolution formulas for noise and entropy are used.
# An input's power, over what was expected: from a deep fade to 12 dB more.
_POWERS = 2.0 ** np.linspace(-6, 4, 81)
# The prior that this power is 1 counts as two nonzero symbols, which steadies a short frame.
_DOUBT = 2.0


class Uniform(NamedTuple):
    step: float
    most: int  # Symbol `most` stands for 0.
    centroids: np.ndarray
    bits: np.ndarray  # of each symbol
    model: Any
    # For an input at each of `_POWERS`: the centroids' power, their gain, and the noise once that gain is undone.
    response: np.ndarray

    def symbols(self, numbers: np.ndarray) -> np.ndarray:
        return (np.clip(np.rint(numbers / self.step), -self.most, self.most) + self.most).astype(
            np.int32
        )

    def restored(self, symbols: np.ndarray) -> tuple[np.ndarray, float]:
        """Unbiased numbers, and their noise. Both depend on how loud the input was, which the symbols tell."""
        values, (power, gain, noise) = self.centroids.take(symbols), self.response
        prior = _DOUBT / (2 * ndtr(-self.step / 2))
        heard = np.einsum("i,i->", values, values, dtype=float) + prior * np.interp(
            1, _POWERS, power
        )
        heard /= len(values) + prior
        return values / np.float32(np.interp(heard, power, gain)), float(
            np.interp(heard, power, noise)
        )


def entropy_library() -> Any:
    try:
        import constriction
    except ImportError:
        raise InputError(
            "simulate and encode need an entropy coder. Run `pip install constriction`."
        ) from None
    return constriction.stream


def _cells(step: float) -> tuple[np.ndarray, np.ndarray]:
    """The probability and the centroid of each cell."""
    lower = (np.arange(max(round(_REACH / step), 1)) + 0.5) * step
    # One tail only, where differences of the distribution function keep their digits.
    tail, density = (
        np.append(ndtr(-lower), 0),
        np.append(np.exp(-(lower**2) / 2) / np.sqrt(2 * np.pi), 0),
    )
    mass = -np.diff(tail)
    centroid = -np.diff(density) / mass
    return np.concatenate([mass[::-1], [1 - 2 * tail[0]], mass]), np.concatenate(
        [-centroid[::-1], [0], centroid]
    )


@cache
def performance() -> tuple[np.ndarray, np.ndarray]:
    """For each rung, and last for a dropped sample: bits for a complex sample, and noise over the input's power.

    The noise is what is left once the decoder has undone the centroids' shrinkage.
    """
    bits, noise = np.log2(2 * np.pi * np.e * (1 / STEPS**2 + 1 / 12)), STEPS**2 / 12
    for rung in np.flatnonzero(STEPS > _FINE):
        mass, centroid = _cells(STEPS[rung])
        bits[rung], noise[rung] = -2 * mass @ np.log2(mass), 1 / (mass @ centroid**2) - 1
    return np.append(bits, 0), np.append(noise, np.inf)


@cache
def _between_rungs() -> np.ndarray:
    ladder = np.log(performance()[1][:-1])
    return np.append((ladder[1:] + ladder[:-1]) / 2, ladder[-1])


def rung_for(log_noise: np.ndarray) -> np.ndarray:
    """The rung whose noise, over the input's power, is nearest to exp(`log_noise`)."""
    return _between_rungs().searchsorted(log_noise)


def _response(step: float, centroid: np.ndarray) -> np.ndarray:
    if step <= _FINE:
        return np.array(
            [_POWERS + step**2 / 12, np.ones_like(_POWERS), np.full_like(_POWERS, step**2 / 12)]
        )
    # The output rises by a jump at each cell's lower edge. Stein's lemma then gives the gain.
    upper, deviation = centroid[len(centroid) // 2 :], np.sqrt(_POWERS)
    edges = np.minimum((np.arange(len(upper) - 1) + 0.5) * step / deviation[:, None], 2 * _REACH)
    power = 2 * ndtr(-edges) @ np.diff(upper**2)
    gain = np.sqrt(2 / np.pi) * np.exp(-(edges**2) / 2) @ np.diff(upper) / deviation
    return np.array([power, gain, power / gain**2 - _POWERS])


@lru_cache(maxsize=DROPPED)
def quantizer(rung: int) -> Uniform:
    step, (mass, centroid) = float(STEPS[rung]), _cells(STEPS[rung])
    model = entropy_library().model.Categorical(mass, perfect=False)
    bits = np.minimum(-np.log2(mass), 24).astype(np.float32)  # The coder has 24 bits.
    return Uniform(
        step, len(mass) // 2, centroid.astype(np.float32), bits, model, _response(step, centroid)
    )
