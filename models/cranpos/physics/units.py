"""Constants and conversions of units."""

import numpy as np

SPEED_OF_LIGHT = 299_792_458.0
LN2 = float(np.log(2))


def from_db(level: float | np.ndarray) -> np.ndarray:
    """A power ratio from dB, or mW from dBm."""
    return np.power(10.0, np.divide(level, 10))
