"""A toy problem class, quantizer and estimator. Each is added with no change to the source."""

import numpy as np
import pyomo.environ as pyo
import pytest

from cranpos import InputError, build_model, load_design, plan, simulate, solve
from cranpos.design import classes
from cranpos.design.classes.line_of_sight import LineOfSightProblem
from cranpos.design.classes.multipath import MultipathProblem
from cranpos.design.quantizers import QUANTIZERS
from cranpos.dsp.codec.interface import QuantizerKind
from cranpos.dsp.estimators.estimator import Estimator
from cranpos.model.multipath import MultipathFormulation
from cranpos.model.paper import formulation_for
from cranpos.physics.band import DecodedTones
from cranpos.physics.signal_model import SignalModel, ValueAndGradient
from support import JAMMER, C, error_at, ring, slow

pytestmark = pytest.mark.filterwarnings("ignore:.*the fading average")


class KnownPhase(SignalModel):
    """With the carrier's phase known, information is the second moment about the carrier."""

    def range_accuracy(self, energy, sidelobes=False):
        gradient = 2 * self.wavenumber**2
        no_sidelobes = ValueAndGradient(0.0, np.zeros(len(energy)))
        return ValueAndGradient(energy @ gradient, gradient), no_sidelobes


class KnownPhaseProblem(MultipathProblem):
    """The toy problem class. It states its signal model, and inherits everything else."""

    signal_model = KnownPhase

    @classmethod
    def applies_to(cls, scenario):
        return True


@pytest.fixture
def jammed_ring(monkeypatch):
    """A scenario of the toy class, in which the upper half of the band is jammed."""
    monkeypatch.setattr(classes, "PROBLEM_CLASSES", [KnownPhaseProblem])
    return ring(4, signal__duration_s=0.1, noise__interferers=[JAMMER | {"psd_dbm_hz": -130}])


def known_phase_error_at_the_centre(design):
    """Return the bound in closed form. Four sites at right angles give each axis two of them."""
    links = design.problem.links
    wavenumber = 2 * np.pi * design.frequency_hz / C
    noise = links.noise[0] + 10 ** (design.quantization_noise_dbm_hz[0] / 10)
    gain = design.problem.layout.gain(np.array(100.0))
    energy = gain * links.tones_per_bin * design.share[0] * links.signal / noise
    return (2 * energy @ wavenumber**2) ** -0.5


@pytest.mark.parametrize("method", ["global", "dc", slow("direct")])
def test_a_new_problem_class_is_solved_by_every_method(jammed_ring, method):
    design = solve(jammed_ring, method)
    assert (design.method, design.status) == (method, "optimal")
    # With an unknown phase, the bin below the jammer would be a second edge, and be sent.
    kept = design.allocation.kept_fraction
    assert (kept[:, 5] < 0.05 * kept[:, 0]).all()
    # A tabulated curve is good to 0.2%.
    expected = known_phase_error_at_the_centre(design)
    assert error_at(design, (0, 0)) == pytest.approx([expected], rel=2e-3)


def test_a_new_problem_class_takes_a_users_constraint_and_is_saved(jammed_ring):
    model = build_model(jammed_ring)
    model.budget = pyo.Constraint(expr=sum(model.rate.values()) <= 2)
    design = solve(model)
    assert sum(site.rate_bps_hz for site in design.sites) == pytest.approx(2, rel=1e-4)
    assert design.gap < 0.05
    design.save("toy.json")
    assert load_design("toy.json").worst_case_m == pytest.approx(design.worst_case_m)


def test_a_new_problem_class_is_planned_and_simulated(jammed_ring):
    design = plan(jammed_ring, budget_bps_hz=2)
    assert isinstance(design.problem, KnownPhaseProblem)
    assert design.plan.floor_m <= design.worst_case_m < 1.1 * design.plan.floor_m
    result = simulate(design, (0, 0), trials=1, baselines=["none"], workers=1)
    assert result.bound_m == pytest.approx(error_at(design, (0, 0))[0])


def test_a_new_problem_class_can_bring_its_own_formulation(jammed_ring, monkeypatch):
    class HalfBandProblem(KnownPhaseProblem):
        pass

    class HalfBandFormulation(MultipathFormulation):
        def add_information(self):
            super().add_information()
            model = self.model
            model.half_band = pyo.Constraint(model.sites, rule=lambda m, j: m.share[j, 0] <= 0.5)

    formulation_for.register(HalfBandProblem, lambda problem: HalfBandFormulation)
    assert (solve(jammed_ring).share[:, 0] > 0.9).all()
    monkeypatch.setattr(classes, "PROBLEM_CLASSES", [HalfBandProblem])
    assert solve(jammed_ring).share[:, 0] == pytest.approx(0.5, abs=0.01)


class HalfPrecision:
    """A toy codec that sends every tone as two 16-bit floating-point numbers."""

    def __init__(self, sender):
        self.sender = sender

    def encode(self, samples):
        tones = self.sender.band.to_tones(samples)
        return tones.view(np.float32).astype(np.float16).tobytes()

    def decode(self, frame):
        tones = np.frombuffer(frame, np.float16).astype(np.float32).view(np.complex64)
        return DecodedTones(slice(None), tones * self.sender.whitening, 1.0)


def test_a_new_quantizer_sets_the_rate_and_the_bytes(monkeypatch):
    quantizer = QuantizerKind(HalfPrecision, adaptive=True, loss_db=lambda _: 20.0)
    monkeypatch.setitem(QUANTIZERS, "half", quantizer)
    scenario = ring(
        4, signal__duration_s=0.002, signal__psd_dbm_hz=-125, fronthaul__capacity_bps_hz=32
    )
    # The schema knows only the bundled quantizers, and `model_copy` does not consult it.
    fronthaul = scenario.fronthaul.model_copy(update={"quantizer": "half"})
    design = solve(scenario.model_copy(update={"fronthaul": fronthaul}), "white")

    links = design.problem.links
    received = links.peak_gain[:, None] * links.signal + links.noise
    quantization_noise = 10 ** (design.quantization_noise_dbm_hz / 10)
    loss = 100  # The quantizer's 20 dB.
    assert np.log2(1 + loss * received / quantization_noise) == pytest.approx(32)

    result = simulate(design, (0, 0), 3, baselines=["none"], workers=1)
    assert [site.measured_bps_hz for site in result.sites] == [32] * 4
    uncompressed = result.baselines["none"]
    assert result.estimates_m == pytest.approx(uncompressed.estimates_m, abs=result.bound_m / 100)


class Centroid(Estimator):
    """A toy estimator: the sites' mean position, weighted by the power that each receives."""

    def match(self, decoded, snr):
        return np.mean(np.abs(decoded.values) ** 2)

    def locate(self, matches):
        return np.average(self.space.layout.sites[:, :2], axis=0, weights=matches)


def test_a_new_estimator_gives_the_positions(monkeypatch):
    monkeypatch.setattr(LineOfSightProblem, "estimator_for", lambda self, environment: Centroid)
    design = solve(ring(4, signal__duration_s=0.002, signal__psd_dbm_hz=-90), "white")
    sites = np.array([site.position_m[:2] for site in design.sites])
    target = np.array([15.0, 5.0])
    distance_m = np.linalg.norm(sites - target, axis=1)
    expected = np.average(sites, axis=0, weights=distance_m**-2)
    result = simulate(design, target, 2, baselines=["none"], workers=1).baselines["none"]
    # The noise is 40 dB down.
    assert result.estimates_m == pytest.approx(np.array([expected] * 2), abs=0.1)
    with pytest.raises(InputError, match="Centroid has no two-step"):
        simulate(design, target, 1, baselines=["two-step"], workers=1)
