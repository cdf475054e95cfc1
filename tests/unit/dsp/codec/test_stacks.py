"""Our packets as the open O-RAN stacks would read them, and designs that keep to those stacks."""

import shutil
import subprocess
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import cranpos
from cranpos import solve
from cranpos.design.classes import make_problem
from cranpos.dsp.codec.oran_packets import split_packets, to_pcap
from cranpos.experiments.simulation.waveforms import complex_noise
from cranpos.optimize.oran.network_design import design_sections
from cranpos.physics.oran.radio import Section, make_resource_grid
from packers import first_packer
from stock_decoder import read_packet, read_pcap
from support import room


def radio(capacity=1.5, duration_s=143e-6, **keys):
    """Return a room whose sites are O-RAN radios of 51 blocks, which are quick to solve."""
    return room(
        fronthaul__quantizer="bfp",
        fronthaul__capacity_bps_hz=capacity,
        fronthaul__bfp=keys,
        signal__bandwidth_hz=20e6,
        signal__duration_s=duration_s,
    )


@cache
def whole_band_design(width, **keys):
    return solve(radio(40, mantissa_bits=[width], most_sections=1, **keys), "even")


def read_capture(content, width=None):
    return [read_packet(packet, width) for packet in read_pcap(content)]


def send(packer, tones, width=None):
    """Return the packets of `tones`, as the stock decoder reads them."""
    frame = packer.encode(packer.band.to_samples(tones.copy()))
    assert len(frame) == packer.grid.wire_bytes(packer.sections)
    return read_capture(to_pcap(split_packets(frame, "A")), width)


@pytest.mark.parametrize("width", [3, 4, 9, 14, 16])
def test_a_stock_decoder_gets_the_noise_that_the_design_states(width):
    design = whole_band_design(width)
    links = design.problem.links
    packer = first_packer(design, design.sections[0])
    # The noise is stated for the strongest signal.
    power = 1 + links.peak_gain[0] * links.snr[0, 0]
    tones = complex_noise(np.random.default_rng(0), packer.band.samples) * np.sqrt(power / 2)
    by_subcarrier_and_symbol = tones.reshape(-1, 4)

    errors = []
    for packet in send(packer, tones, width):
        subcarriers = slice(12 * packet.start_prb, 12 * (packet.start_prb + packet.prbs))
        received = np.array(packet.samples, float).view(complex) / packer.gain
        errors.extend(received - by_subcarrier_and_symbol[subcarriers, packet.symbol])
    stated = 10 ** (design.quantization_noise_dbm_hz[0, 0] / 10) / links.noise[0, 0]
    # The stated noise is a mean over an octave of levels, and these are 204 blocks at one level.
    assert np.mean(np.abs(errors) ** 2) == pytest.approx(stated, rel=0.15)


@pytest.mark.parametrize("width", [2, 9, 16])
def test_an_overload_saturates_and_no_exponent_leaves_its_range(width):
    packer = first_packer(whole_band_design(width), (Section(0, 0, 4, 1, width),))
    (packet,) = send(packer, np.full(packer.band.samples, 1e6 - 1e6j), width)
    assert set(packet.exponents) == {16 - width}
    assert packet.samples[:2] == [2**15 - 2 ** (16 - width), -(2**15)]


@pytest.mark.parametrize(
    ("vlan", "header", "extra_bytes"),
    [(False, False, 0), (True, False, 4), (False, True, 2), (True, True, 6)],
)
def test_a_tag_takes_4_bytes_a_packet_and_the_compression_header_2_a_section(
    vlan, header, extra_bytes
):
    sections = (Section(0, 0, 3, 1, 9), Section(0, 10, 2, 1, 9), Section(3, 40, 5, 1, 9))
    packer = first_packer(whole_band_design(9, vlan=vlan, compression_header=header), sections)
    # There are three packets of one section each, and ten blocks of 28 bytes.
    assert packer.grid.wire_bytes(sections) == 3 * (34 + extra_bytes) + 10 * 28

    tones = 30 * complex_noise(np.random.default_rng(0), packer.band.samples)
    packets = send(packer, tones, None if header else 9)
    for packet, section in zip(packets, sections, strict=True):
        assert packet.symbol == section.symbol
        assert packet.start_prb == section.start_prb
        assert packet.prbs == section.prbs
        assert packet.tagged == vlan
    decoded = packer.decode(packer.encode(packer.band.to_samples(tones.copy())))
    assert decoded.values == pytest.approx(tones[decoded.tones], abs=0.5)


def test_packets_carry_their_slot_and_symbol_and_sections_are_numbered_within_a_slot():
    sections = tuple(Section(symbol, 0, 2, 1, 9) for symbol in (0, 13, 14, 15, 29, 281))
    packer = first_packer(solve(radio(0.02, 11e-3), "even"), sections)
    packets = send(packer, np.zeros(packer.band.samples, complex), 9)
    assert [(p.frame, p.subframe, p.slot, p.symbol, p.section_id) for p in packets] == [
        (0, 0, 0, 0, 0),
        (0, 0, 0, 13, 1),
        (0, 0, 1, 0, 0),
        (0, 0, 1, 1, 1),
        (0, 1, 0, 1, 0),
        (1, 0, 0, 1, 0),
    ]


@pytest.mark.parametrize(
    ("stack", "capacity"), [(None, 1.5), ("xran", 9), ("srsran", 9), ("oai", 4)]
)
def test_a_capture_has_only_what_its_stack_takes(stack, capacity):
    has_header = stack != "oai"
    scenario = radio(capacity, stack=stack, mantissa_bits=[3, 9], compression_header=has_header)
    design = solve(scenario, "global")
    assert (design.rates <= capacity).all()
    cranpos.simulate(design, trials=1, pcap="c.pcap", workers=1)
    width = None if has_header else design.sections[0][0].mantissa_bits
    packets = read_capture(Path("c.pcap").read_bytes(), width)

    assert not any(packet.every_other_block for packet in packets)
    # Each of the six sites has one eAxC ID of its own.
    assert len({packet.eaxc for packet in packets}) == 6
    assert len({(packet.site, packet.eaxc) for packet in packets}) == 6
    assert max(packet.section_id for packet in packets) < 32
    if stack in ("srsran", "oai"):
        assert {packet.section_id for packet in packets} == {0}
        blocks_in_symbol = Counter()
        for packet in packets:
            blocks_in_symbol[packet.site, packet.symbol] += packet.prbs
        assert set(blocks_in_symbol.values()) == {51}
        assert "whole band" in design.message


@pytest.mark.parametrize("seed", range(4))
def test_xran_gets_at_most_32_sections_a_slot_and_4_packets_a_section(seed):
    random = np.random.default_rng(seed)
    scenario = radio(
        mtu_bytes=int(random.integers(100, 300)),
        mantissa_bits=[int(random.integers(2, 10))],
        capacity=random.uniform(4, 12),
        duration_s=random.choice([143e-6, 1e-3]),
        stack="xran",
        vlan=seed % 2 == 1,
    )
    design = design_sections(make_problem(scenario), "even", "feasible")
    for sections in design.sections:
        sections_in_slot = Counter(section.symbol // 14 for section in sections)
        assert max(sections_in_slot.values()) <= 32
        packets_of_section = Counter()
        for parts in design.problem.resource_grid.packets(sections):
            index, _ = parts[0]
            packets_of_section[index] += 1
        assert max(packets_of_section.values()) <= 4


def test_the_bundled_factory_names_a_stack():
    grid = make_resource_grid(cranpos.load_scenario("factory-oran"))
    assert (grid.radio.stack, grid.blocks, grid.symbols) == ("xran", 273, 4)


@pytest.mark.skipif(
    not shutil.which("tshark"), reason="no tshark on PATH. On Debian: apt-get install tshark"
)
def test_wireshark_reads_the_tag_and_the_compression_header():
    design = solve(radio(mantissa_bits=[5], compression_header=True, vlan=True), "even")
    cranpos.simulate(design, trials=1, pcap="c.pcap", workers=1)

    command = ["tshark", "-n", "-r", "c.pcap", "-T", "fields"]
    command += ["-e", "_ws.malformed", "-e", "vlan.id"]
    command += ["-e", "oran_fh_cus.udCompHdrWidth", "-e", "oran_fh_cus.exponent"]
    # Versions with this default neither look for the header unless told to, nor use its width.
    defaults = subprocess.getoutput("tshark -G defaultprefs")
    if "#oran_fh_cus.oran.ud_comp_hdr_up: FALSE" in defaults:
        command += ["-o", "oran_fh_cus.oran.ud_comp_hdr_up:TRUE"]
        command += ["-o", "oran_fh_cus.oran.iq_bitwidth_up:5"]
    lines = subprocess.check_output(command, text=True).splitlines()

    for line, packet in zip(lines, read_capture(Path("c.pcap").read_bytes()), strict=True):
        exponents = ",".join(str(exponent) for exponent in packet.exponents)
        assert line.split("\t") == ["", "1", "5", exponents]
