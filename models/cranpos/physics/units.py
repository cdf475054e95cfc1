"""Constants, and conversions between units."""

import numpy as np

SPEED_OF_LIGHT = 299_792_458.0  # m/s
LN2 = float(np.log(2))  # Nats in one bit.


def from_db(level: float | np.ndarray) -> np.ndarray:
    """Convert dB to a power ratio, or dBm to mW."""
    return np.power(10.0, np.divide(level, 10))
