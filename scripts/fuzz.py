"""Fuzz one of the file readers with atheris, which must be installed first.

    python scripts/fuzz.py READER [CORPUS] [libFuzzer's flags]
    python scripts/fuzz.py sites corpus -max_total_time=180 -rss_limit_mb=1500 -timeout=10

READER is a key of READERS below. Whatever the input, a reader must give a result or raise a
CranposError. Any other exception is a finding.
"""

import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path

import atheris
import numpy as np

with atheris.instrument_imports(include=["cranpos"]):
    import cranpos
    from cranpos.design.design import Design
    from cranpos.design.load import load_design
    from cranpos.experiments.channels.replay import read_channels
    from cranpos.recordings.encoded_files import open_encoded, site_name_in_header
    from cranpos.recordings.encoder_settings import EncoderSettings, SiteSettings
    from cranpos.recordings.formats.opening import open_recording
    from cranpos.scenario.load import load_scenario

# These overrides make the paper's scenario quick to load, and let it take any sites or spectrum.
MINIMAL_SCENARIO = {
    "region": None,
    "cover": None,
    "grid.bins": 4,
    "signal.center_frequency_hz": 1e8,
}
# This is the design of format_1.cranpos in the same folder, which is a good seed for "encoded".
SAMPLE_DESIGN = Path(__file__).parents[1] / "tests/unit/recordings/format_1.design.json"
SAMPLE_RATE_HZ = 1e5


@cache
def paper_design() -> Design:
    return cranpos.solve("paper", "white")


@cache
def sample_design() -> Design:
    return load_design(SAMPLE_DESIGN)


@cache
def sample_site_settings() -> SiteSettings:
    return EncoderSettings(sample_design()).for_site(1)


def read_sites(path: Path) -> None:
    load_scenario("paper", MINIMAL_SCENARIO | {"sites.file": path})


def read_region(path: Path) -> None:
    load_scenario("paper", MINIMAL_SCENARIO | {"region.file": path})


def read_spectrum(path: Path) -> None:
    load_scenario("paper", MINIMAL_SCENARIO | {"noise.file": path, "noise.calibration_db": 0})


def read_channel_file(path: Path) -> None:
    read_channels(path, paper_design().problem)


def read_encoded_file(path: Path) -> None:
    """Read the header and the frames, whose numbers must rise strictly even in a damaged file."""
    site_name_in_header(path)
    frame_numbers = [frame.number for frame in open_encoded(path, sample_design()).frames()]
    assert frame_numbers == sorted(set(frame_numbers))


def decode_frame(path: Path) -> None:
    """Decode the input as the contents of one frame.

    Random bytes would nearly always fail the checksum, and so never reach the range decoder. The
    input is therefore wrapped in a frame whose checksum is correct.
    """
    codec = sample_site_settings().codec
    # After its checksum, a frame has a byte for the level, which is 0 for every recording. The
    # input supplies the rest: one byte for the back-off, and then the code.
    level = b"\0"
    back_off_and_code = path.read_bytes()[: 1 + codec.max_code_bytes]
    decoded = codec.decode_frame(codec.frame_with_body(level + back_off_and_code))
    assert np.isfinite(decoded).all()


def read_recording(path: Path, file_format: str) -> None:
    for chunk in open_recording(path, SAMPLE_RATE_HZ, file_format).chunks():
        assert len(chunk.samples) > 0
        assert np.isfinite(chunk.samples).all()


def read_sigmf_metadata(path: Path) -> None:
    """Read the input as SigMF metadata, beside a fixed file of samples."""
    path.with_suffix(".sigmf-data").write_bytes(bytes(range(256)) * 16)
    metadata_path = path.replace(path.with_suffix(".sigmf-meta"))
    read_recording(metadata_path, "sigmf")


READERS: dict[str, Callable[[Path], object]] = {
    "sites": read_sites,
    "region": read_region,
    "spectrum": read_spectrum,
    "scenario": load_scenario,
    "design": load_design,
    "wav": partial(read_recording, file_format="wav"),
    "cf32": partial(read_recording, file_format="cf32"),
    "sigmf": read_sigmf_metadata,
    "archive": partial(read_recording, file_format="sigmf"),
    "channels": read_channel_file,
    "encoded": read_encoded_file,
    "frame": decode_frame,
}


def main() -> None:
    reader = READERS[sys.argv.pop(1)]
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "input")

        def read_one_input(data: bytes) -> None:
            path.write_bytes(data)
            with suppress(cranpos.CranposError):
                reader(path)

        atheris.Setup(sys.argv, read_one_input)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
