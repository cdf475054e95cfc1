"""Control of the step for an unknown waveform, by Levenberg and Marquardt's rule.

The frozen error holds only near the design that it was frozen at. A proximal term keeps each round near it. Its weight
falls after a round that gains what it promised, and rises after one that does not, which is then taken back.
"""

from cranpos.optimize.iterates import Iterate

# Weights. At 1, a round moves each bin's tones by about half of their number.
_FIRST, _LEAST, _MOST = 0.4, 1e-3, 500.0
_KEPT, _BROKEN = 0.6, 0.25  # Of the gain that was promised.
_MOST_RETREATS = 4


class TrustRegion:
    def __init__(self) -> None:
        self.damping, self._retreats = _FIRST, 0

    @property
    def is_spent(self) -> bool:
        """Whether steps have become too short to gain anything."""
        return self.damping > _MOST

    def retreats(self) -> bool:
        """Shorten the step after the solver has failed. False once that has been tried often enough."""
        self.damping, self._retreats = 8 * self.damping, self._retreats + 1
        return self._retreats <= _MOST_RETREATS

    def accepts(self, base: Iterate, now: Iterate) -> bool:
        """Whether the next round should start from `now`, and not from `base` again. It also sets the next weight."""
        # Objectives cannot be compared. Shorter steps restore feasibility.
        if not (base.feasible and now.feasible):
            self.damping *= 1 if now.feasible else 2
            return True
        gained = base.merit - now.merit
        if gained > _KEPT * now.promise:
            self.damping = max(self.damping / 3, _LEAST)
        elif (
            gained < _BROKEN * now.promise and not now.grew
        ):  # A point that the model lacked is cause enough.
            self.damping *= 2 if gained >= 0 else 4
        return gained >= 0
