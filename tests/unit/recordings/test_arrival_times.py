"""Times of arrival from recordings that are too long for one batch."""

from invent_recordings import Scene, write
from located_scenes import assert_near_the_bound, locate_quietly


def test_a_long_recording_is_taken_in_batches(monkeypatch):
    monkeypatch.setattr("cranpos.recordings.arrival_times._MAX_BATCH_TONES_PER_SITE", 20_000)
    scene = Scene(
        degrees=False,
        sites=((0, 0), (9e3, 1e3), (8e3, 9e3), (-1e3, 8e3), (4e3, 14e3)),
        transmitter=(3e3, 5e3),
        sample_rate_hz=50e3,
        bandwidth_hz=30e3,
        duration_s=1.5,
    )
    fix = locate_quietly("sites.csv", write(scene, "."))
    assert_near_the_bound(scene, fix)
    assert fix.duration_s > 1.45
