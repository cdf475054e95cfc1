"""Spectra as analysers, sweep programs and monitors save them, read as densities."""

from pathlib import Path

import numpy as np
import pytest

import cranpos
from cranpos import InputError
from support import paper

# Ten bins of 100 kHz cover the band, 99.5 to 100.5 MHz. The upper five are 20 dB louder.
CENTRES = 99.55e6 + 1e5 * np.arange(10)
DENSITY = np.repeat([-150.0, -130.0], 5)
# These are the same centres in MHz, and the powers within a resolution bandwidth of 10 kHz.
MHZ = CENTRES / 1e6
DBM = DENSITY + 40


def read_psd(content, **noise_keys):
    """Return the noise density in dBm/Hz that a file gives for each bin of the band."""
    Path("t.csv").write_bytes(content.encode())
    keys = {f"noise__{key}": value for key, value in noise_keys.items()}
    scenario = paper(bins=10, signal__center_frequency_hz=100e6, noise__file="t.csv", **keys)
    return scenario.noise.spectrum.psd_dbm_hz


def rows(frequency=CENTRES, level=DENSITY, form="{:.10g},{:.10g}\n"):
    return "".join(form.format(*pair) for pair in zip(frequency, level, strict=True))


def table(headings, *columns):
    """Return a CSV file. A column that is a single value repeats it in every row."""
    lines = [",".join(str(cell) for cell in row) for row in np.broadcast(*columns)]
    return "\n".join([headings, *lines]) + "\n"


def sweep_row(low_hz, levels_db, span_hz=5e5, width_hz=1e5):
    settings = f"2024-01-01, 10:00:00, {low_hz:.0f}, {low_hz + span_hz:.0f}, {width_hz:.2f}, 20"
    return ", ".join([settings, *map(str, levels_db)]) + "\n"


# Each form has the content of the file, and the keys that are needed to read it.
FORMS = {
    "table": ("frequency_hz,psd_dbm_hz\n" + rows(), {}),
    "offsets": ("offset (kHz),PSD (dBm/Hz)\n" + rows(CENTRES / 1e3 - 1e5), {}),
    "commas": (
        "Freq [MHz];Level [dBm]\n" + rows(MHZ, DBM, "{:.2f};{:.1f}\n").replace(".", ","),
        {"rbw_hz": 1e4},
    ),
    "analyser": (
        "Model,X\0\nRBW,10,kHz\nData (Unit:dBm)\nFrequency(Hz),Trace1,\n"
        + rows(level=DBM, form="{}\0,{}\0,\n"),
        {},
    ),
    "two rows": ("Frequency,Level\nMHz,dBW/MHz\n" + rows(MHZ, DENSITY + 30), {}),
    "linear": ("f (Hz),power (mW/Hz)\n" + rows(level=10 ** (DENSITY / 10)), {}),
    "bare": (rows(CENTRES[::-1], DENSITY[::-1]), {"unit": "dBm/Hz"}),
    "hackrf_sweep": (
        sweep_row(100e6, [-10] * 5) + sweep_row(99.5e6, [-30] * 5),
        {"calibration_db": -70},
    ),
    "rtl_power": (
        sweep_row(99.5e6, [-30] * 6) + sweep_row(100e6, [-10] * 6),
        {"calibration_db": -70},
    ),
}


@pytest.mark.parametrize(("content", "keys"), FORMS.values(), ids=FORMS)
def test_every_form_becomes_dbm_per_hz(content, keys):
    assert read_psd(content, **keys) == pytest.approx(DENSITY, abs=1e-6)


def test_repeated_sweeps_are_averaged_as_power():
    once = sweep_row(99.5e6, [-30] * 5) + sweep_row(100e6, [-30] * 5)
    psd = read_psd(once + once.replace("-30", "-inf"), calibration_db=0)
    assert psd == pytest.approx([-80 - 10 * np.log10(2)] * 10)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (rows(), "noise.unit"),
        ("f (Hz),level (dBm)\n" + rows(), "noise.rbw_hz"),
        ("f (Hz),level (dB/Hz)\n" + rows(), "noise.calibration_db"),
        (sweep_row(99.5e6, [1] * 5) + sweep_row(100e6, [1] * 5), "noise.calibration_db"),
        ("f (Hz),level (dBm/Hz)\n" + rows(CENTRES + 2e5), "does not span the band"),
        ("f (Hz),level (mW/Hz)\n" + rows(), "negative levels"),
        ("f (Hz),level (dBm/Hz)\n" + rows().replace("-130", "oops", 1), "line 7"),
    ],
    ids=range(7),
)
def test_what_a_file_cannot_tell_is_asked_for_by_name(content, message):
    with pytest.raises(InputError, match=message):
        read_psd(content)


@pytest.mark.parametrize("method", ["global", pytest.param("dc", marks=pytest.mark.slow)])
def test_no_bits_go_to_a_gap_in_the_signal(method):
    psd_dbm_hz = [-np.inf] * 2 + [-60] * 8
    Path("t.csv").write_text("offset_hz,psd_dbm_hz\n" + rows(CENTRES - 1e8, psd_dbm_hz))
    design = cranpos.solve(paper(1, 10, signal__file="t.csv"), method)
    assert not design.share[:, :2].any()
    assert design.gap < 1e-4


@pytest.mark.parametrize(
    "header",
    [
        "RBW,100k",
        "RBW,0.1M",
        "RBW (kHz),100",
        "# Resolution Bandwidth: 100 000 Hz",
        "RBW,100\nRBW Unit,kHz",
        "RBW Auto,1\nRBW Filter,3dB\nVBW/RBW,1.00\nVBW,300,AUTO,RBW,1e5,MAN",
    ],
)
def test_the_resolution_bandwidth_is_found_however_it_is_written(header):
    content = f"{header}\nFrequency/MHz,Level (dBm)\n" + rows(MHZ, DENSITY + 50)
    assert read_psd(content) == pytest.approx(DENSITY)


@pytest.mark.parametrize("header", ["RBW,100,000", "RBW,1000\nRBW,3000", "RBW,100x"])
def test_a_doubtful_resolution_bandwidth_is_asked_for(header):
    with pytest.raises(InputError, match="rbw_hz"):
        read_psd(f"{header}\nFrequency (Hz),Level (dBm)\n" + rows())


def stacked(*traces):
    sections = [f"TRACE {number}:\n{trace}" for number, trace in enumerate(traces, 1)]
    return "y-Unit;dBm\nRBW;100000;Hz\n" + "".join(sections)


def test_stacked_traces_are_chosen_by_name_and_blank_ones_passed_over():
    form = "{:.10g};{:.10g};\n"
    mean = "Detector;RMS;\n" + rows(level=DENSITY + 50, form=form)
    peaks = "Detector;MAX PEAK;\n" + rows(level=DENSITY + 60, form=form)
    assert read_psd(stacked(mean, "Trace Mode;BLANK;\n")) == pytest.approx(DENSITY)
    assert read_psd(stacked(peaks, mean), sheet="TRACE 2") == pytest.approx(DENSITY)
    with pytest.warns(cranpos.CranposWarning, match="trace of peaks"):
        assert read_psd(stacked(peaks, mean), sheet="1") == pytest.approx(DENSITY + 10)
    with pytest.raises(InputError, match=r"TRACE 1, TRACE 2.*noise\.sheet"):
        read_psd(stacked(peaks, mean))


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (
            "Freq,,Amp,,\n" + rows(MHZ, DENSITY + 50, "{:.10g},MHz,{:.2f},dBm,\n"),
            {"rbw_hz": 1e5},
        ),
        (rows(CENTRES / 1e3, DENSITY, "{:.10g} kHz,{:.10g} dBm/Hz\n"), {}),
        (
            "Y Axis Units,dBm/Hz\nDATA\n" + rows(form="{:.10g},-90.5,{:.1f}\n"),
            {"columns": {"level": 3}},
        ),
        ("Freq,Level (dBm/Hz)\n99.45e6,NaN\n" + rows(), {}),
    ],
)
def test_unit_cells_traces_side_by_side_and_nan_are_read(content, keys):
    assert read_psd(content, **keys) == pytest.approx(DENSITY)


def test_a_small_gap_in_the_band_is_bridged_and_a_large_one_refused():
    frequency = 99.505e6 + 1e4 * np.arange(100)
    level = np.full(100, -150.0)
    level[40] = np.nan
    with pytest.warns(cranpos.CranposWarning, match="no level near"):
        assert read_psd(rows(frequency, level), unit="dBm/Hz") == pytest.approx([-150] * 10)
    level[:30] = np.nan
    with pytest.raises(InputError, match="no levels from"):
        read_psd(rows(frequency, level), unit="dBm/Hz")


def test_a_bandwidth_without_a_unit_in_a_file_of_megahertz_is_asked_for():
    with pytest.raises(InputError, match="rbw_hz"):
        read_psd("RBW,0.1\nFrequency (MHz),Level (dBm)\n" + rows(MHZ))


@pytest.mark.parametrize(("width", "bins", "extra"), [(74404.72, 6, 3), (15.2588, 32768, 1)])
def test_rtl_power_is_read_when_cropped_and_with_narrow_bins(width, bins, extra):
    span_hz = bins * width
    hops = [
        sweep_row(centre_hz - span_hz / 2, ["-30.00"] * (bins + extra), span_hz, width)
        for centre_hz in (99.75e6, 100.25e6)
    ]
    expected = [-100 - 10 * np.log10(width)] * 10
    assert read_psd("".join(hops), calibration_db=-70) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("headings", "columns"),
    [
        ("freqMHz,powerDbm", (MHZ, DBM)),
        ("FREQMHZ,RSSIDBM", (MHZ, DBM)),
        ("fMhz,leveldBm", (MHZ, DBM)),
        ("freqmhz,RSSIdBm", (MHZ, DBM)),
        ("frequencykHz,psdDbmPerHz", (CENTRES / 1e3, DENSITY)),
        ("freqFromSpectrumHz,psd_dbmhz", (CENTRES, DENSITY)),
        ("freqGHz,powerMw", (MHZ / 1e3, 10 ** (DBM / 10))),
        ("freq_mhz,min_dbm,avg_dbm,max_dbm", (MHZ, DBM - 4, DBM, DBM + 5)),
        ("freqMHz,maxPowerDbm,medianPowerDbm,meanPowerDbm,stdDb", (MHZ, DBM + 5, DBM - 1, DBM, 2)),
        (
            "Freq (MHz),Noise Max Hold (dBm),Noise RMS (dBm),Noise p90 (dBm)",
            (MHZ, DBM + 9, DBM, DBM + 3),
        ),
        ("freq_mhz,power_dbm\n-,-", (MHZ, DBM)),
        ("freq_mhz,peak_dbm,power_dbm", (MHZ, DBM + 9, DBM)),
        ("freq_mhz,snr_db,rssi_dbm,gain_db", (MHZ, 3, DBM, 20)),
        ("start_mhz,stop_mhz,power_dbm", (MHZ - 0.05, MHZ + 0.05, DBM)),
        ("hz_high,hz_low,dbm", (CENTRES + 5e4, CENTRES - 5e4, DBM)),
        ("freqMinMHz,freqMaxMHz,minDbm,avgDbm", (MHZ - 0.05, MHZ + 0.05, DBM - 3, DBM)),
        (
            "start_mhz,center_mhz,stop_mhz,bandwidth_khz,power_dbm",
            (MHZ - 0.05, MHZ, MHZ + 0.05, 100, DBM),
        ),
        ("node,freq_mhz,rssi_dbm", (np.repeat(["low", "high"], 5), MHZ, DBM)),
        ("id,freq_mhz,rssi_dbm", (np.arange(10), MHZ, DBM)),
    ],
)
def test_the_mean_level_is_found_among_a_monitor_s_columns(headings, columns, recwarn):
    assert read_psd(table(headings, *columns), rbw_hz=1e4) == pytest.approx(DENSITY)
    assert not recwarn.list


def test_a_column_gives_the_resolution_bandwidth():
    assert read_psd(table("freq_mhz,rbw_khz,level_dbm", MHZ, 10, DBM)) == pytest.approx(DENSITY)


@pytest.mark.parametrize(
    "names", ["min_dbm,max_dbm", "signal_avg_dbm,noise_max_dbm", "avg_dbm,noise_dbm"]
)
def test_levels_of_which_none_is_plainly_the_mean_need_a_choice(names):
    with pytest.raises(InputError, match=r"noise\.columns\.level"):
        read_psd(table("freq_mhz," + names, MHZ, DBM, DBM + 5), rbw_hz=1e4)


def test_a_column_of_maxima_is_a_trace_of_peaks():
    with pytest.warns(cranpos.CranposWarning, match="trace of peaks"):
        read_psd(table("freq_mhz,max_dbm", MHZ, DBM), rbw_hz=1e4)


@pytest.mark.parametrize(
    ("heading", "names"), [("node", ["A", "B"]), ("sensorId", [7, 12]), ("Site", ["W", "E"])]
)
@pytest.mark.parametrize("node_column", [0, 2])
def test_several_nodes_are_averaged_with_a_warning_or_one_is_chosen(heading, names, node_column):
    headings = ["freq_mhz", "rssi_dbm"]
    # The rows alternate between the nodes, and the second node is 10 dB louder.
    columns = [np.repeat(MHZ, 2), np.repeat(DBM, 2) + np.tile([0, 10], 10)]
    headings.insert(node_column, heading)
    columns.insert(node_column, np.tile(names, 10))
    content = table(",".join(headings), *columns)
    with pytest.warns(cranpos.CranposWarning, match=r"several nodes.*noise\.node"):
        assert read_psd(content, rbw_hz=1e4) == pytest.approx(DENSITY + 10 * np.log10(5.5))
    for name, louder in zip(names, (0, 10), strict=True):
        assert read_psd(content, rbw_hz=1e4, node=name) == pytest.approx(DENSITY + louder)
    with pytest.raises(InputError, match="no node 'C'"):
        read_psd(content, rbw_hz=1e4, node="C")


@pytest.mark.parametrize("first", ["A", "2024-01-01T10:00:00"])
def test_a_bad_first_row_after_a_column_of_text_is_not_taken_for_a_header(first):
    content = table("source,freq_mhz,rssi_dbm", first, MHZ, DBM).replace("99.55", "#VALUE!")
    with pytest.raises(InputError, match="line 2: the frequency"):
        read_psd(content, rbw_hz=1e4, unit="dBm", frequency_unit="MHz")
