"""Our packets as the open O-RAN stacks would read them, and designs that are held to those stacks."""

import shutil
import subprocess
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import cranpos
from cranpos import InputError, solve
from cranpos.design.problem import Problem
from cranpos.design.senders import senders
from cranpos.dsp.codec.packets import Packer, capture, split_packets
from cranpos.experiments.simulation.waveforms import complex_noise
from cranpos.optimize.oran.sections import design_sections
from cranpos.physics.band import make_band
from cranpos.physics.oran.radio import Section, make_grid, on_grid
from stock_decoder import read_packet, read_pcap
from support import room


def radio(capacity=1.5, duration_s=143e-6, **keys):
    """51 blocks, which are quick."""
    signal = {"signal__bandwidth_hz": 20e6, "signal__duration_s": duration_s}
    return room(
        fronthaul__quantizer="bfp",
        fronthaul__capacity_bps_hz=capacity,
        fronthaul__bfp=keys,
        **signal,
    )


def first_packer(design, sections):
    band, grid = make_band(on_grid(design.scenario)), design.problem.grid
    return Packer(next(senders(design, band, design.allocation, grid, [sections])))


def received(packer, tones, width=None):
    frame = packer.encode(packer.band.to_samples(tones.copy()))
    assert len(frame) == packer.grid.wire_bytes(packer.sections)
    return [read_packet(packet, width) for packet in read_pcap(capture(split_packets(frame, "A")))]


@cache
def full(width, **keys):
    return solve(radio(40, mantissa_bits=[width], most_sections=1, **keys), "even")


@pytest.mark.parametrize("width", [3, 4, 9, 14, 16])
def test_a_stock_decoder_gets_the_noise_that_the_design_states(width):
    design = full(width)
    links, packer = design.problem.links, first_packer(design, design.sections[0])
    # The strongest signal, for which the noise is stated.
    power = 1 + links.peak_gain[0] * links.snr[0, 0]
    tones = complex_noise(np.random.default_rng(0), packer.band.samples) * np.sqrt(power / 2)
    packets, by_symbol, errors = received(packer, tones, width), tones.reshape(-1, 4), []
    for packet in packets:
        sent = by_symbol[12 * packet.start : 12 * (packet.start + packet.count), packet.symbol]
        errors.extend(np.array(packet.samples, float).view(complex) / packer.gain - sent)
    stated = 10 ** (design.quantization_noise_dbm_hz[0, 0] / 10) / links.noise[0, 0]
    # The stated noise is a mean over an octave of levels, and these are 204 blocks at one level.
    assert np.mean(np.abs(errors) ** 2) == pytest.approx(stated, rel=0.15)


@pytest.mark.parametrize("width", [2, 9, 16])
def test_an_overload_saturates_and_no_exponent_leaves_its_range(width):
    packer = first_packer(full(width), (Section(0, 0, 4, 1, width),))
    (packet,) = received(packer, np.full(packer.band.samples, 1e6 - 1e6j), width)
    assert set(packet.exponents) == {16 - width}
    assert packet.samples[:2] == [2**15 - 2 ** (16 - width), -(2**15)]


@pytest.mark.parametrize(
    ("vlan", "header"), [(False, False), (True, False), (False, True), (True, True)]
)
def test_a_tag_takes_4_bytes_a_packet_and_the_compression_header_2_a_section(vlan, header):
    sections = (Section(0, 0, 3, 1, 9), Section(0, 10, 2, 1, 9), Section(3, 40, 5, 1, 9))
    packer = first_packer(full(9, vlan=vlan, compression_header=header), sections)
    assert packer.grid.wire_bytes(sections) == 3 * (34 + 4 * vlan + 2 * header) + 10 * 28
    tones = 30 * complex_noise(np.random.default_rng(0), packer.band.samples)
    packets = received(packer, tones, None if header else 9)
    assert [(p.symbol, p.start, p.count, p.tagged) for p in packets] == [
        (*s[:3], vlan) for s in sections
    ]
    decoded = packer.decode(packer.encode(packer.band.to_samples(tones.copy())))
    assert decoded.values == pytest.approx(tones[decoded.tones], abs=0.5)


def test_packets_carry_their_slot_and_symbol_and_sections_are_numbered_within_a_slot():
    sections = tuple(Section(symbol, 0, 2, 1, 9) for symbol in (0, 13, 14, 15, 29, 281))
    packer = first_packer(solve(radio(0.02, 11e-3), "even"), sections)
    packets = received(packer, np.zeros(packer.band.samples, complex), 9)
    assert [(p.frame, p.subframe, p.slot, p.symbol, p.section) for p in packets] == [
        *(
            (0, 0, 0, 0, 0),
            (0, 0, 0, 13, 1),
            (0, 0, 1, 0, 0),
            (0, 0, 1, 1, 1),
            (0, 1, 0, 1, 0),
            (1, 0, 0, 1, 0),
        )
    ]


@pytest.mark.parametrize(
    ("stack", "capacity"), [(None, 1.5), ("xran", 9), ("srsran", 9), ("oai", 4)]
)
def test_a_capture_has_only_what_its_stack_takes(stack, capacity):
    design = solve(
        radio(capacity, stack=stack, mantissa_bits=[3, 9], compression_header=stack != "oai"),
        "global",
    )
    cranpos.simulate(design, trials=1, pcap="c.pcap", workers=1)
    width = design.sections[0][0].mantissa_bits if stack == "oai" else None
    packets = [read_packet(packet, width) for packet in read_pcap(Path("c.pcap").read_bytes())]
    assert not any(p.rb for p in packets) and (design.rates <= capacity).all()
    assert len({p.eaxc for p in packets}) == len({(p.site, p.eaxc) for p in packets}) == 6
    assert max(p.section for p in packets) < (1 if stack in ("srsran", "oai") else 32)
    if stack in ("srsran", "oai"):
        blocks = Counter((p.site, p.symbol) for p in packets for _ in range(p.count))
        assert set(blocks.values()) == {51} and "whole band" in design.message


@pytest.mark.parametrize("seed", range(4))
def test_xran_gets_at_most_32_sections_a_slot_and_4_packets_a_section(seed):
    random = np.random.default_rng(seed)
    keys = {
        "mtu_bytes": int(random.integers(100, 300)),
        "mantissa_bits": [int(random.integers(2, 10))],
    }
    scenario = radio(
        random.uniform(4, 12),
        random.choice([143e-6, 1e-3]),
        stack="xran",
        vlan=bool(seed % 2),
        **keys,
    )
    design = design_sections(Problem(scenario), "even", "feasible")
    for own in design.sections:
        assert max(Counter(section.symbol // 14 for section in own).values()) <= 32
        assert (
            max(Counter(packet[0][0] for packet in design.problem.grid.packets(own)).values()) <= 4
        )


def test_a_whole_band_stack_gets_the_best_symbols_and_width():
    design = solve(radio(6, stack="oai", mantissa_bits=[2, 3, 4, 6, 9]))
    others = [
        solve(radio(6, stack="oai", mantissa_bits=[width])).worst_case_m for width in (2, 4, 9)
    ]
    assert design.worst_case_m <= min(others) * 1.01 < max(others)  # A worst case is proven to 1%.
    design.save("d.json")
    assert (cranpos.load_design("d.json").status, design.gap, design.solver) == ("optimal", 0, None)


def test_a_plan_gives_a_whole_band_stack_whole_symbols():
    plan = cranpos.plan(radio(stack="srsran"), budget_bps_hz=30)
    assert {section.prbs for own in plan.sections for section in own} == {
        51
    } and plan.rates.sum() <= 30


def test_the_bundled_factory_names_a_stack():
    grid = make_grid(cranpos.load_scenario("factory-oran"))
    assert (grid.radio.stack, grid.blocks, grid.symbols) == ("xran", 273, 4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"stack": "srsran"},
            r"only for the whole band, which takes 1,462 bytes .* Raise it to 4\.09 ",
        ),
        ({"stack": "srsran", "mantissa_bits": [3, 4]}, "takes mantissa_bits of"),
        ({"stack": "oai", "compression_header": True}, "does not take compression_header = true"),
        ({"stack": "xran", "every_other_block": True}, "does not take every_other_block = true"),
        ({"stack": "xran", "shared_packets": True}, "does not take shared_packets = true"),
        ({"stack": "flexran"}, "stack"),
    ],
)
def test_what_a_stack_cannot_do_is_refused_by_name(keys, message):
    with pytest.raises(InputError, match=message):
        solve(radio(**keys))


@pytest.mark.skipif(
    not shutil.which("tshark"), reason="no tshark on PATH. On Debian: apt-get install tshark"
)
def test_wireshark_reads_the_tag_and_the_compression_header():
    design = solve(radio(mantissa_bits=[5], compression_header=True, vlan=True), "even")
    cranpos.simulate(design, trials=1, pcap="c.pcap", workers=1)
    # Versions that have this default neither look for the header unless told to, nor use the width in it.
    is_old = "#oran_fh_cus.oran.ud_comp_hdr_up: FALSE" in subprocess.getoutput(
        "tshark -G defaultprefs"
    )
    options = [
        "-o",
        "oran_fh_cus.oran.ud_comp_hdr_up:TRUE",
        "-o",
        "oran_fh_cus.oran.iq_bitwidth_up:5",
    ] * is_old
    fields = [
        "-e_ws.malformed",
        "-evlan.id",
        "-eoran_fh_cus.udCompHdrWidth",
        "-eoran_fh_cus.exponent",
    ]
    read = subprocess.check_output(
        ["tshark", "-n", "-r", "c.pcap", *options, "-T", "fields", *fields], text=True
    )
    packets = map(read_packet, read_pcap(Path("c.pcap").read_bytes()))
    assert read.splitlines() == [
        "\t1\t5\t" + ",".join(map(str, packet.exponents)) for packet in packets
    ]
