"""O-RAN packets, against the design's model of them and against Wireshark."""

import csv
import json
import shutil
import subprocess
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pytest

import cranpos
from cranpos import InputError, solve
from cranpos.dsp.codec.oran_packets import (
    split_packets,
    unpack_blocks,
    whole_band_sections,
)
from cranpos.experiments.simulation.waveforms import complex_noise
from cranpos.optimize.oran.prb_allocation import PrbAllocator
from cranpos.physics.band import make_band
from cranpos.physics.oran.block_float import FULL_LEVEL_AMPLITUDE, relative_quantization_noise
from cranpos.physics.oran.radio import Section
from packers import first_packer
from rooms import radio
from support import room


@pytest.fixture(scope="module")
def design():
    scenario = radio(
        mantissa_bits=[5],
        most_sections=3,
        mtu_bytes=200,
        shared_packets=True,
        every_other_block=True,
    )
    return solve(scenario, "global")


def draw_tones(packer):
    """Return Gaussian tones, and their amplitudes, which span the octave under the loudest."""
    band = packer.band
    amplitude = (
        band.per_tone(2 ** np.linspace(-1, 0, band.bins)) * FULL_LEVEL_AMPLITUDE / packer.gain
    )
    return complex_noise(np.random.default_rng(0), band.samples) * amplitude, amplitude


@pytest.mark.parametrize("width", [3, 9, 16])
def test_the_models_noise_and_bytes_are_the_packers(design, width):
    sections = tuple(Section(symbol, 0, 273, 1, width) for symbol in range(4))
    packer = first_packer(design, sections)
    tones, amplitude = draw_tones(packer)
    frame = packer.encode(packer.band.to_samples(tones.copy()))
    assert len(frame) == packer.grid.wire_bytes(sections)
    # Ethernet's header does not count toward the MTU.
    assert max(len(packet) for packet in split_packets(frame, "A")) <= 14 + 200
    relative_error = (packer.decode(frame).values - tones) / amplitude
    assert np.mean(np.abs(relative_error) ** 2) / 2 == pytest.approx(
        relative_quantization_noise(width), rel=0.1
    )


def test_the_usual_rate_is_near_18_7():
    grid, sections = whole_band_sections(make_band(room()), None)
    assert 18.7 < 8 * grid.wire_bytes(sections) / 14300 < 18.9


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda frame: frame[:-1], "truncated"),
        (lambda frame: frame[:40] + b"??" + frame[42:], "damaged"),
    ],
)
def test_a_cut_or_corrupt_packet_is_refused(design, damage, message):
    packer = first_packer(design, design.sections[0])
    tones, _ = draw_tones(packer)
    frame = packer.encode(packer.band.to_samples(tones))
    with pytest.raises(InputError, match=message):
        packer.decode(damage(frame))


@pytest.mark.slow
def test_sections_keep_to_the_radio_and_pass_through_files_and_a_simulation(design, cli):
    assert (design.rates <= 0.3).all()
    assert not any(
        design.problem.resource_grid.why_unsendable(sections) for sections in design.sections
    )

    design.save("d.json")
    assert cranpos.load_design("d.json").to_dict() == design.to_dict()
    assert cli("export d.json --format sections --out s.csv").code == 0
    assert cli("plot d.json").code == 0
    rows = list(csv.DictReader(Path("s.csv").read_text().splitlines()))
    assert len(rows) == sum(len(sections) for sections in design.sections)

    result = cranpos.simulate("d.json", trials=12, workers=1)
    assert result.percentiles_m["50"] < 2 * result.predicted_percentiles_m["50"]
    assert [site.measured_bps_hz for site in result.sites] == pytest.approx(design.rates)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the radio.s grid is not one of 5G")
def test_on_a_small_grid_the_model_finds_the_optimum_of_brute_force():
    small_radio = radio(
        subcarrier_spacing_hz=240e3,
        resource_blocks=10,
        mantissa_bits=[3, 4],
        most_sections=2,
        every_other_block=True,
        shared_packets=True,
    )
    small_signal = {
        "signal.bandwidth_hz": 30e6,
        "signal.duration_s": 4.2e-6,
        "fronthaul.capacity_bps_hz": 8 * 95 / 126,
    }
    found = solve(cranpos.load_scenario(small_radio, small_signal))
    problem = found.problem
    allocator = PrbAllocator(
        problem.resource_grid,
        problem.operating.select_sites(np.array([0])),
        95,
        problem.layout.region.envelope.length / 2,
    )
    # From then on, a score has its penalty for a bound that is behind the baselines'.
    allocator.best(np.ones(10))

    scores = []
    for width in (3, 4):
        sections = [
            Section(0, start, prbs, step, width)
            for start, prbs, step in product(range(10), range(1, 7), (1, 2))
        ]
        scores += [allocator.score(pair) for pair in combinations(sections, 2)]
    assert allocator.score(found.sections[0]) == pytest.approx(min(scores), rel=0.01)
    assert found.method == "sections"
    assert found.solver.split()[0] == "highs"


def read_with_wireshark(path):
    """Return some fields of each packet, whose mantissas have 5 bits, as lists of strings."""
    command = ["tshark", "-n", "-r", path, "-T", "json", "-e", "eth.src", "-e", "_ws.malformed"]
    command += ["-o", "oran_fh_cus.oran.iq_bitwidth_up:5"]
    command += ["-o", "oran_fh_cus.oran.ud_comp_up:Block Floating Point Compression"]
    for name in ("startPrbu", "numPrbu", "rb", "exponent", "iSample"):
        command += ["-e", f"oran_fh_cus.{name}"]
    return [packet["_source"]["layers"] for packet in json.loads(subprocess.check_output(command))]


@pytest.mark.skipif(
    not shutil.which("tshark"), reason="no tshark on PATH. On Debian: apt-get install tshark"
)
def test_wireshark_reads_our_sections_exponents_and_samples(design):
    cranpos.simulate(design, trials=1, pcap="c.pcap", workers=1)
    packets = read_with_wireshark("c.pcap")
    assert len({fields["eth.src"][0] for fields in packets}) == 6

    sent = []
    for sections in design.sections:
        sent.extend(design.problem.resource_grid.packets(sections))
    for fields, parts in zip(packets, sent, strict=True):
        assert "_ws.malformed" not in fields
        sections = [section for _, section in parts]
        assert [int(n) for n in fields["oran_fh_cus.startPrbu"]] == [s.start_prb for s in sections]
        assert [int(n) for n in fields["oran_fh_cus.numPrbu"]] == [s.prbs for s in sections]
        assert [int(n) for n in fields["oran_fh_cus.rb"]] == [s.step - 1 for s in sections]

    # The first block follows the headers of the file, the record, the packet and its section.
    start = 24 + 16 + 26 + 4
    exponents, mantissas = unpack_blocks(Path("c.pcap").read_bytes()[start : start + 16], 5)
    assert int(packets[0]["oran_fh_cus.exponent"][0]) == exponents[0]
    # Wireshark's scale differs between its versions.
    theirs = np.array(packets[0]["oran_fh_cus.iSample"][:12], dtype=float)
    ours = mantissas[0, ::2]
    assert theirs / np.abs(theirs).max() == pytest.approx(ours / np.abs(ours).max(), abs=1e-4)
