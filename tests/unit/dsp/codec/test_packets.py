import csv
import json
import shutil
import subprocess
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import cranpos
from cranpos import InputError, solve
from cranpos.design.senders import senders
from cranpos.dsp.codec.packets import Packer, _from_bytes, split_packets, whole_band
from cranpos.experiments.simulation.waveforms import complex_noise
from cranpos.optimize.oran.prb_allocation import PrbAllocator
from cranpos.physics.band import make_band
from cranpos.physics.oran.block_float import LOUDEST, noise_of
from cranpos.physics.oran.radio import Section, on_grid
from support import room


def radio(capacity=0.3, **keys):
    return room(
        fronthaul__quantizer="bfp", fronthaul__capacity_bps_hz=capacity, fronthaul__bfp=keys
    )


@cache
def design():
    return solve(
        radio(
            mantissa_bits=[5],
            most_sections=3,
            mtu_bytes=200,
            shared_packets=True,
            every_other_block=True,
        ),
        "global",
    )


def packed(sections=None):
    problem, band = design().problem, make_band(on_grid(design().scenario))
    packer = Packer(
        next(
            senders(
                design(),
                band,
                design().allocation,
                problem.grid,
                [sections or design().sections[0]],
            )
        )
    )
    level = band.per_tone(2 ** np.linspace(-1, 0, band.bins)) * LOUDEST / packer.gain
    tones = complex_noise(np.random.default_rng(0), band.samples) * level
    return packer, packer.encode(band.to_samples(tones.copy())), tones / level, level


@pytest.mark.parametrize("width", [3, 9, 16])
def test_the_models_noise_and_bytes_are_the_packers(width):
    sections = tuple(Section(symbol, 0, 273, 1, width) for symbol in range(4))
    packer, frame, tones, level = packed(sections)
    assert len(frame) == packer.grid.wire_bytes(sections)
    assert max(map(len, split_packets(frame, "A"))) <= 14 + 200
    assert np.mean(np.abs(packer.decode(frame).values / level - tones) ** 2) / 2 == pytest.approx(
        noise_of(width), rel=0.1
    )


def test_the_usual_rate_is_near_18_7():
    grid, sections = whole_band(make_band(room()), None)
    assert 18.7 < 8 * grid.wire_bytes(sections) / 14300 < 18.9


@pytest.mark.parametrize(
    ("damage", "message"),
    [(lambda f: f[:-1], "truncated"), (lambda f: f[:40] + b"??" + f[42:], "damaged")],
)
def test_a_cut_or_corrupt_packet_is_refused(damage, message):
    packer, frame, _, _ = packed()
    with pytest.raises(InputError, match=message):
        packer.decode(damage(frame))


def test_sections_keep_to_the_radio_and_pass_through_files_and_a_simulation(cli):
    assert (design().rates <= 0.3).all() and not any(
        map(design().problem.grid.fault, design().sections)
    )
    design().save("d.json")
    assert cranpos.load_design("d.json").to_dict() == design().to_dict()
    assert [
        cli(words).code for words in ("export d.json --format sections --out s.csv", "plot d.json")
    ] == [0, 0]
    assert len(list(csv.DictReader(Path("s.csv").read_text().splitlines()))) == sum(
        map(len, design().sections)
    )
    result = cranpos.simulate("d.json", trials=12, workers=1)
    assert result.percentiles_m["50"] < 2 * result.predicted_percentiles_m["50"]
    assert [site.measured_bps_hz for site in result.sites] == pytest.approx(design().rates)


@pytest.mark.parametrize(
    ("capacity", "most", "shared"),
    [(0.35, 1, False), (0.35, 8, False), (1, 1, False), (1, 2, True), (1, 8, False)],
)
def test_a_plain_radios_bound_is_no_worse_than_with_even_sections(capacity, most, shared):
    changes = {"channel.environment": "street", "fronthaul.capacity_bps_hz": capacity}
    scenario = cranpos.load_scenario(
        radio(mantissa_bits=[9], most_sections=most, shared_packets=shared), changes
    )
    # The proof's step.
    assert solve(scenario, "global").worst_case_m <= solve(scenario, "even").worst_case_m * 1.002


def test_two_sections_at_the_bands_edges_alias_and_the_design_does_not():
    scenario = cranpos.load_scenario(
        radio(0.35, mantissa_bits=[9], most_sections=2), {"channel.environment": "street"}
    )
    found = cranpos.simulate(solve(scenario, "global"), trials=40, baselines=["even"], workers=1)
    assert found.percentiles_m["80"] < found.baselines["even"].percentiles_m["80"] / 2


@pytest.mark.filterwarnings("ignore:the radio.s grid is not one of 5G")
def test_on_a_small_grid_the_model_finds_the_optimum_of_brute_force():
    small = {
        "signal.bandwidth_hz": 30e6,
        "signal.duration_s": 4.2e-6,
        "fronthaul.capacity_bps_hz": 8 * 95 / 126,
    }
    keys = {
        "subcarrier_spacing_hz": 240e3,
        "resource_blocks": 10,
        "mantissa_bits": [3, 4],
        "most_sections": 2,
    }
    found = solve(
        cranpos.load_scenario(radio(**keys, every_other_block=True, shared_packets=True), small)
    )
    problem = found.problem
    allocator = PrbAllocator(
        problem.grid,
        problem.operating.rows(np.array([0])),
        95,
        problem.layout.region.envelope.length / 2,
    )
    # From then on, a score has its penalty for a bound that is behind the baselines'.
    allocator.best(np.ones(10))
    ranges = list(product([0], range(10), range(1, 7), (1, 2)))
    choices = (
        (Section(*a, w), Section(*b, w)) for a, b, w in product(ranges, ranges, (3, 4)) if a < b
    )
    best = min(map(allocator.score, choices))
    assert allocator.score(found.sections[0]) == pytest.approx(best, rel=0.01)
    assert (found.method, found.solver.split()[0]) == ("sections", "highs")


@pytest.mark.skipif(
    not shutil.which("tshark"), reason="no tshark on PATH. On Debian: apt-get install tshark"
)
def test_wireshark_reads_our_sections_exponents_and_samples():
    cranpos.simulate(design(), trials=1, pcap="c.pcap", workers=1)
    options = [
        "-o",
        "oran_fh_cus.oran.iq_bitwidth_up:5",
        "-o",
        "oran_fh_cus.oran.ud_comp_up:Block Floating Point Compression",
    ]
    fields = [
        "eth.src",
        "_ws.malformed",
        *(f"oran_fh_cus.{name}" for name in ("startPrbu", "numPrbu", "rb", "exponent", "iSample")),
    ]
    command = [
        "tshark",
        "-n",
        "-r",
        "c.pcap",
        *options,
        "-T",
        "json",
        *(word for field in fields for word in ("-e", field)),
    ]
    read = [packet["_source"]["layers"] for packet in json.loads(subprocess.check_output(command))]
    sent = [
        [section for _, section in parts]
        for own in design().sections
        for parts in design().problem.grid.packets(own)
    ]
    assert len({layers["eth.src"][0] for layers in read}) == 6
    for layers, sections in zip(read, sent, strict=True):
        assert "_ws.malformed" not in layers
        told = zip(*(map(int, layers[field]) for field in fields[2:5]), strict=True)
        assert list(told) == [(s.start_prb, s.prbs, s.step - 1) for s in sections]
    first = Path("c.pcap").read_bytes()[24 + 16 + 30 :][:16]
    exponent, mantissas = _from_bytes(first, 5)
    assert int(read[0][fields[5]][0]) == exponent[0]
    theirs = np.array(read[0][fields[6]][:12], dtype=float)  # Its scale differs between versions.
    assert theirs / np.abs(theirs).max() == pytest.approx(
        mantissas[0, ::2] / np.abs(mantissas[0, ::2]).max(), abs=1e-4
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: solve(radio(0.02)), "too small for one packet"),
        (lambda: solve(radio(resource_blocks=300)), "does not fit the band"),
        (
            lambda: solve(cranpos.load_scenario(radio(), {"signal.duration_s": 1e-5})),
            "does not fit the duration",
        ),
        (lambda: radio(mantissa_bits=[17]), "mantissa_bits"),
        (lambda: solve(radio(), "direct"), "whole blocks"),
        (lambda: solve(radio(), solver="ipopt_casadi"), "no integer variables"),
    ],
)
def test_what_a_radio_cannot_do_is_said(make, message):
    with pytest.raises(InputError, match=message):
        make()
