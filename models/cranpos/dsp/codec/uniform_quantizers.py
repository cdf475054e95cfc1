"""A table of entropy-coded uniform quantizers, for Gaussian numbers with a variance of 1.

The quantizers differ only in their step, and are known by their index in `STEPS`. Each rounds a
number to the nearest multiple of its step, and decodes it to the centroid of that cell. Centroids
shrink the signal by a factor, the Bussgang gain, so the decoder divides by that factor. The
remaining noise is uncorrelated with the input, as the design assumes.

Encoded files depend on every number that is computed here.
"""

from functools import cache, lru_cache
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from cranpos.errors import InputError

_STEPS_PER_OCTAVE = 64
# The steps, in standard deviations. The finest has a noise 83 dB under the signal, and the coarsest
# rounds nearly every number to 0.
STEPS = 2.0 ** (np.arange(-12 * _STEPS_PER_OCTAVE, 3 * _STEPS_PER_OCTAVE + 17) / _STEPS_PER_OCTAVE)
# This index, one past the coarsest quantizer, means that the numbers are not sent.
DROPPED = len(STEPS)
# Cells reach this many standard deviations, since multipath can make a bin louder than its model.
_OVERLOAD_SIGMAS = 8.0
# Up to this step, the noise and the entropy come from the high-resolution formulas.
_MAX_HIGH_RESOLUTION_STEP = 1 / 8
# The input powers at which a quantizer's response is tabulated, from a deep fade to 12 dB too loud.
_INPUT_POWERS = 2.0 ** np.linspace(-6, 4, 81)
# The prior that the input's power is 1 counts as this many nonzero symbols. It steadies the
# estimate of that power in a short frame.
_PRIOR_NONZERO_SYMBOLS = 2.0
# The range coder's probabilities have this many bits, so no symbol costs more.
_CODER_PRECISION_BITS = 24


def entropy_library() -> ModuleType:
    """Return `constriction.stream`, or raise an `InputError` that says how to install it."""
    try:
        import constriction
    except ImportError as error:
        raise InputError(
            "simulate and encode need an entropy coder. Run `pip install constriction`."
        ) from error
    return constriction.stream


class _Response(NamedTuple):
    """What a quantizer makes of a Gaussian input at each of `_INPUT_POWERS`."""

    output_power: np.ndarray  # The mean square of the centroids.
    gain: np.ndarray  # The Bussgang gain, E[output * input] / E[input^2].
    noise: np.ndarray  # The power of the error, once that gain is undone.


class UniformQuantizer(NamedTuple):
    """One quantizer of the table. Its symbols count its cells from 0, the most negative first."""

    step: float
    zero_symbol: int  # The symbol of the middle cell.
    centroids: np.ndarray  # (symbols,)
    symbol_bits: np.ndarray  # (symbols,): what each costs in the range coder
    entropy_model: object  # The symbols' probabilities, as the range coder takes them.
    response: _Response

    def quantize(self, numbers: np.ndarray) -> np.ndarray:
        """Return the symbols of real `numbers`. An overload takes the outermost cell."""
        cells = np.clip(np.rint(numbers / self.step), -self.zero_symbol, self.zero_symbol)
        return (cells + self.zero_symbol).astype(np.int32)

    def dequantize(self, symbols: np.ndarray) -> tuple[np.ndarray, float]:
        """Return unbiased estimates of the numbers, and the variance of their error.

        Both depend on the input's power, which is estimated from the symbols themselves.
        """
        response = self.response
        values = self.centroids.take(symbols)
        energy = np.einsum("i,i->", values, values, dtype=float)

        nonzero_probability = 2 * ndtr(-self.step / 2)
        prior_count = _PRIOR_NONZERO_SYMBOLS / nonzero_probability
        prior_power = np.interp(1, _INPUT_POWERS, response.output_power)
        output_power = (energy + prior_count * prior_power) / (len(values) + prior_count)

        gain = np.interp(output_power, response.output_power, response.gain)
        noise = np.interp(output_power, response.output_power, response.noise)
        return values / np.float32(gain), float(noise)

    def code_bits(self, symbols: np.ndarray) -> float:
        """Return the bits that the range coder needs for `symbols`, before rounding to words."""
        return float(self.symbol_bits.take(symbols).sum(dtype=float))


@lru_cache(maxsize=len(STEPS))
def uniform_quantizer(index: int) -> UniformQuantizer:
    """Return the quantizer whose step is `STEPS[index]`."""
    step = float(STEPS[index])
    probability, centroids = _cells(step)
    symbol_bits = np.minimum(-np.log2(probability), _CODER_PRECISION_BITS)
    return UniformQuantizer(
        step=step,
        zero_symbol=len(probability) // 2,
        centroids=centroids.astype(np.float32),
        symbol_bits=symbol_bits.astype(np.float32),
        entropy_model=entropy_library().model.Categorical(probability, perfect=False),
        response=_response(step, centroids),
    )


class RateAndNoise(NamedTuple):
    """What each quantizer costs and adds, by its index. The last entry is that of `DROPPED`."""

    bits: np.ndarray  # The entropy of one complex sample.
    noise: np.ndarray  # The error's power over the input's, once the decoder has undone its gain.


@cache
def rate_and_noise() -> RateAndNoise:
    """Return the rate and the noise of every quantizer, for an input with a power of 1."""
    bits = np.log2(2 * np.pi * np.e * (1 / STEPS**2 + 1 / 12))
    noise = STEPS**2 / 12
    for index in np.flatnonzero(STEPS > _MAX_HIGH_RESOLUTION_STEP):
        probability, centroids = _cells(STEPS[index])
        bits[index] = -2 * probability @ np.log2(probability)
        # For centroids, the gain equals the output's power.
        gain = probability @ centroids**2
        noise[index] = 1 / gain - 1
    return RateAndNoise(bits=np.append(bits, 0), noise=np.append(noise, np.inf))


def nearest_quantizer(log_noise: np.ndarray) -> np.ndarray:
    """Return the index of the quantizer whose noise is nearest to each exp(`log_noise`).

    The noise is relative to the input's power. For more noise than the coarsest quantizer has, the
    index is `DROPPED`.
    """
    return _log_noise_boundaries().searchsorted(log_noise)


@cache
def _log_noise_boundaries() -> np.ndarray:
    """Return the greatest log-noise for which each quantizer is chosen."""
    log_noise = np.log(rate_and_noise().noise[:DROPPED])
    midpoints = (log_noise[1:] + log_noise[:-1]) / 2
    return np.append(midpoints, log_noise[-1])


def _cells(step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the probability and the centroid of each cell, for a unit Gaussian."""
    # Only the positive cells are computed. Differences of the tail keep their digits there, while
    # those of the distribution function would not. The last cell reaches to infinity.
    positive_cells = max(round(_OVERLOAD_SIGMAS / step), 1)
    lower_edges = (np.arange(positive_cells) + 0.5) * step
    tail = np.append(ndtr(-lower_edges), 0)
    density = np.append(np.exp(-(lower_edges**2) / 2) / np.sqrt(2 * np.pi), 0)
    probability = -np.diff(tail)
    centroids = -np.diff(density) / probability

    all_probabilities = np.concatenate([probability[::-1], [1 - 2 * tail[0]], probability])
    all_centroids = np.concatenate([-centroids[::-1], [0], centroids])
    return all_probabilities, all_centroids


def _response(step: float, centroids: np.ndarray) -> _Response:
    """Tabulate a quantizer's output power, Bussgang gain and noise at each of `_INPUT_POWERS`."""
    if step <= _MAX_HIGH_RESOLUTION_STEP:
        noise = step**2 / 12
        return _Response(
            output_power=_INPUT_POWERS + noise,
            gain=np.ones_like(_INPUT_POWERS),
            noise=np.full_like(_INPUT_POWERS, noise),
        )
    # The output is a staircase, which jumps at the lower edge of each cell.
    levels = centroids[len(centroids) // 2 :]
    edges = (np.arange(len(levels) - 1) + 0.5) * step
    input_sigma = np.sqrt(_INPUT_POWERS)
    # The cap keeps the gain above 0 for a faint input, since the noise is divided by its square.
    edge_sigmas = np.minimum(edges / input_sigma[:, None], 2 * _OVERLOAD_SIGMAS)
    output_power = (2 * ndtr(-edge_sigmas)) @ np.diff(levels**2)
    # By Stein's lemma the gain is the mean slope: each jump times the density at its two edges.
    density_at_edges = np.sqrt(2 / np.pi) * np.exp(-(edge_sigmas**2) / 2)
    gain = density_at_edges @ np.diff(levels) / input_sigma
    return _Response(
        output_power=output_power, gain=gain, noise=output_power / gain**2 - _INPUT_POWERS
    )
