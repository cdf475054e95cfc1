"""Locating the transmitter of an invented scene, and judging the fix, by the public interface."""

import warnings
from pathlib import Path

import numpy as np

import cranpos
from invent_recordings import Scene
from locating_trials import measure_error, raw_bound_m

# A 95% ellipse reaches this many standard deviations.
SIGMAS_AT_95 = 2.448
# The 95% ellipse, enlarged this many times, holds all but 1 fix in 2,000.
ALMOST_SURE = 1.6

TOWN = Scene(
    sites=Scene.sites[:4],
    sample_rate_hz=50e3,
    bandwidth_hz=30e3,
    duration_s=1,
    snr_db=(3, 15, 8, 22),
)


def locate_quietly(source, files, **options):
    """Return the fix, whose `warnings` a test can read. Every fit on the way must converge."""
    with warnings.catch_warnings(action="ignore", category=cranpos.CranposWarning):
        fix = cranpos.locate(source, files, **options)
    assert not [warning for warning in fix.warnings if "did not converge" in warning]
    return fix


def encode_quietly(design, raw_files, **options):
    """Encode each site's recording, and return the new files."""
    encoded_files = [Path(f"{number}.cranpos") for number in range(len(raw_files))]
    with warnings.catch_warnings(action="ignore", category=cranpos.CranposWarning):
        for raw_file, encoded_file in zip(raw_files, encoded_files, strict=True):
            cranpos.encode(design, raw_file, encoded_file, **options)
    return encoded_files


def ellipse_size_m(fix):
    return np.hypot(fix.ellipse.major_m, fix.ellipse.minor_m)


def holds_the_truth(scene, fix):
    """Return whether the transmitter is in the fix's ellipse, once that is made almost sure."""
    return measure_error(scene, fix).in_ellipses < ALMOST_SURE


def assert_near_the_bound(scene, fix, slack=1.5):
    """The truth is in the ellipse, and that is at most `slack` times the size of the bound's."""
    assert holds_the_truth(scene, fix)
    assert ellipse_size_m(fix) < slack * SIGMAS_AT_95 * raw_bound_m(scene)
