"""`survey`, `encode` and `locate`, on invented recordings."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import cranpos
from comparison.outcomes import file_content
from comparison.scenes import Scene, write_site_list

SCENE = Scene(frequency_offset_hz={"East": 3.0, "Quay": -2.0})
FORMS_WITH_A_HEADER = ("sigmf", "archive", "kiwi", "wav")
FORMS_WITHOUT_A_HEADER = ("cu8", "cs16", "cf32")


def _stated_rate_hz(scene: Scene, form: str) -> int | None:
    return scene.sample_rate_hz if form in FORMS_WITHOUT_A_HEADER else None


def survey(scene: Scene, form: str = "sigmf", *, geographic: bool = False) -> dict[str, Any]:
    sites = write_site_list(geographic=geographic)
    files = scene.write("raw", form)
    scenario = cranpos.survey(sites, files, "out.toml", sample_rate_hz=_stated_rate_hz(scene, form))
    return {"scenario": scenario, "file": file_content("out.toml")}


def locate(scene: Scene, form: str = "sigmf", *, geographic: bool = False) -> dict[str, Any]:
    sites = write_site_list(geographic=geographic)
    files = scene.write("raw", form)
    rate_hz = _stated_rate_hz(scene, form)
    fix = cranpos.locate(sites, files, sample_rate_hz=rate_hz, out="fix.geojson")
    return {"fix": fix, "file": file_content("fix.geojson")}


def locate_with_references(places_m: list[tuple[float, float]]) -> object:
    scene = replace(SCENE, clock_error_s={"North": 4e-6, "South": -7e-6, "West": 2e-6})
    references: dict[Any, tuple[float, float]] = {}
    for number, place_m in enumerate(places_m, start=1):
        replace(scene, transmitter_m=place_m, seed=number).write(f"mast{number}")
        references[f"mast{number}"] = place_m
    return cranpos.locate(write_site_list(), scene.write("raw"), reference=references)


def locate_with_damaged_files() -> object:
    files = SCENE.write("raw", "kiwi")
    files[0].write_bytes(b"")
    content = files[1].read_bytes()
    files[1].write_bytes(content[: len(content) // 2])
    return cranpos.locate(write_site_list(), files)


def encode_and_locate(
    form: str = "sigmf",
    method: str = "even",
    overrides: dict[str, Any] | None = None,
    raw_sites: int = 0,
) -> dict[str, Any]:
    """The whole chain. The first `raw_sites` send their recordings as they are."""
    files = SCENE.write("raw", form)
    rate_hz = _stated_rate_hz(SCENE, form)
    surveyed = cranpos.survey(write_site_list(), files, capacity_bps_hz=0.3, sample_rate_hz=rate_hz)
    design = cranpos.solve(cranpos.load_scenario(surveyed, overrides), method)

    sent = {}
    for number in range(raw_sites, len(files)):
        encoded = Path(f"{SCENE.site_names[number]}.cranpos")
        summary = cranpos.encode(design, files[number], encoded, sample_rate_hz=rate_hz)
        sent[encoded.stem] = {"summary": summary, "bytes": encoded.read_bytes()}
        files[number] = encoded
    return {"design": design, "sent": sent, "fix": cranpos.locate(design, files)}


CASES = {
    "survey/sigmf": partial(survey, SCENE),
    "survey/kiwi-geographic": partial(survey, SCENE, "kiwi", geographic=True),
    "survey/cu8": partial(survey, SCENE, "cu8"),
    "survey/deaf-site": partial(survey, replace(SCENE, deaf_sites=("Quay",))),
    "survey/narrow-signal": partial(survey, replace(SCENE, occupied_share=0.15)),
    **{
        f"locate/{form}": partial(locate, SCENE, form)
        for form in (*FORMS_WITH_A_HEADER, *FORMS_WITHOUT_A_HEADER)
    },
    "locate/geographic": partial(locate, SCENE, geographic=True),
    "locate/weak-signal": partial(locate, replace(SCENE, snr_db=-8)),
    "locate/narrow-signal": partial(locate, replace(SCENE, occupied_share=0.02)),
    "locate/three-sites": partial(
        locate, replace(SCENE, site_names=("North", "East", "South"), transmitter_m=(5200, 1100))
    ),
    "locate/deaf-site": partial(locate, replace(SCENE, deaf_sites=("Quay",))),
    "locate/all-deaf": partial(locate, replace(SCENE, deaf_sites=SCENE.site_names)),
    "locate/late-clock": partial(locate, replace(SCENE, clock_error_s={"West": 5e-6})),
    "locate/very-late-clock": partial(locate, replace(SCENE, clock_error_s={"West": 3e-4})),
    "locate/two-late-clocks": partial(
        locate, replace(SCENE, clock_error_s={"West": 3e-6, "East": -2e-6})
    ),
    "locate/one-reference": partial(locate_with_references, [(-900.0, 1200.0)]),
    "locate/two-references": partial(locate_with_references, [(-900.0, 1200.0), (2000.0, 300.0)]),
    "locate/damaged-files": locate_with_damaged_files,
    "encode/even": encode_and_locate,
    "encode/dc": partial(encode_and_locate, method="dc", overrides={"grid.bins": 8}),
    "encode/kiwi": partial(encode_and_locate, "kiwi"),
    "encode/cu8": partial(encode_and_locate, "cu8"),
    "encode/fixed-quantizer": partial(
        encode_and_locate, overrides={"fronthaul.quantizer": "fixed"}
    ),
    "encode/wide-links": partial(
        encode_and_locate, method="white", overrides={"fronthaul.capacity_bps_hz": 3}
    ),
    "encode/short-frames": partial(encode_and_locate, overrides={"recordings.frame_s": 0.05}),
    "encode/beside-raw": partial(encode_and_locate, raw_sites=2),
}
