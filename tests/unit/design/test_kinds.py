"""A toy kind behind each seam: a class and a table entry, and no other change."""

import numpy as np
import pytest

from cranpos import InputError, simulate, solve
from cranpos.design import classes
from cranpos.design.classes.line_of_sight import LineOfSightProblem
from cranpos.design.classes.multipath import MultipathProblem
from cranpos.design.quantizers import QUANTIZERS
from cranpos.dsp.codec.quantizer import Quantizer
from cranpos.dsp.estimators.estimator import Estimator
from cranpos.physics.band import Decoded
from cranpos.physics.signal_model import SignalModel, Slope
from support import JAMMER, C, error_at, ring


class KnownPhase(SignalModel):
    """With the carrier's phase known, information is the second moment about the carrier, not about the mean."""

    def assess(self, energy, sidelobes=False):
        gradient = 2 * self.wavenumber**2
        return Slope(energy @ gradient, gradient), Slope(0.0, np.zeros(len(energy)))


class KnownPhaseProblem(MultipathProblem):
    signal_model = KnownPhase

    @classmethod
    def applies_to(cls, scenario):
        return True


@pytest.mark.filterwarnings("ignore:.*the fading average")
def test_a_new_signal_model_sets_the_design_and_its_bound(monkeypatch):
    monkeypatch.setattr(classes, "PROBLEM_CLASSES", [KnownPhaseProblem])
    design = solve(
        ring(4, signal__duration_s=0.1, noise__interferers=[JAMMER | {"psd_dbm_hz": -130}]),
        "global",
    )
    kept = design.allocation.kept
    # With an unknown phase, the bin below the jammer is a second edge.
    assert (kept[:, 5] < 0.05 * kept[:, 0]).all()
    assert design.status == "optimal"
    links, lever = design.problem.links, 2 * np.pi * design.frequency_hz / C
    noise = links.noise[0] + 10 ** (design.quantization_noise_dbm_hz[0] / 10)
    energy = (
        design.problem.layout.gain(np.array(100.0))
        * links.tones
        * design.share[0]
        * links.signal
        / noise
    )
    # Four sites at right angles give each axis twice one site's information. A tabled curve is good to 0.2%.
    assert error_at(design, (0, 0)) == pytest.approx([(2 * energy @ lever**2) ** -0.5], rel=2e-3)


class HalfPrecision:
    """Every tone as two 16-bit floating-point numbers."""

    def __init__(self, sender):
        self.sender = sender

    def encode(self, samples):
        return self.sender.band.to_tones(samples).view(np.float32).astype(np.float16).tobytes()

    def decode(self, frame):
        tones = np.frombuffer(frame, np.float16).astype(np.float32).view(np.complex64)
        return Decoded(slice(None), tones * self.sender.whitening, 1.0)


def test_a_new_quantizer_sets_the_rate_and_the_bytes(monkeypatch):
    monkeypatch.setitem(
        QUANTIZERS, "half", Quantizer(HalfPrecision, adaptive=True, loss_db=lambda _: 20.0)
    )
    plain = ring(
        4, signal__duration_s=0.002, signal__psd_dbm_hz=-125, fronthaul__capacity_bps_hz=32
    )
    design = solve(
        plain.model_copy(
            update={"fronthaul": plain.fronthaul.model_copy(update={"quantizer": "half"})}
        ),
        "white",
    )
    links = design.problem.links
    heard = links.peak_gain[:, None] * links.signal + links.noise
    assert np.log2(
        1 + 100 * heard / 10 ** (design.quantization_noise_dbm_hz / 10)
    ) == pytest.approx(32)
    result = simulate(design, (0, 0), 3, baselines=["none"], workers=1)
    assert [site.measured_bps_hz for site in result.sites] == [32] * 4
    assert result.estimates_m == pytest.approx(
        result.baselines["none"].estimates_m, abs=result.bound_m / 100
    )


class Centroid(Estimator):
    """The sites' mean position, weighted by the power that each hears."""

    def match(self, decoded, snr):
        return np.mean(np.abs(decoded.values) ** 2)

    def locate(self, matches):
        return np.average(self.space.layout.sites[:, :2], axis=0, weights=matches)


def test_a_new_estimator_gives_the_positions(monkeypatch):
    monkeypatch.setattr(LineOfSightProblem, "estimator_for", lambda self, environment: Centroid)
    design = solve(ring(4, signal__duration_s=0.002, signal__psd_dbm_hz=-90), "white")
    sites, target = design.problem.layout.sites[:, :2], np.array([15.0, 5.0])
    expected = np.average(sites, axis=0, weights=np.hypot(*(sites - target).T) ** -2.0)
    result = simulate(design, target, 2, baselines=["none"], workers=1).baselines["none"]
    # The noise is 40 dB down.
    assert result.estimates_m == pytest.approx(np.array([expected] * 2), abs=0.1)
    with pytest.raises(InputError, match="Centroid has no two-step"):
        simulate(design, target, 1, baselines=["two-step"], workers=1)
