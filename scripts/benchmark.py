"""Speed and memory, as ratios within one run: python scripts/benchmark.py [PART ...]

The parts are the functions in PARTS. Each runs in a new process, so that its peak memory is its own.
Things compared are timed in turn, and the least of several times counts.
"""

import csv
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely

import cranpos
from cranpos.physics.geometry.worst_case import worst_case
from cranpos.scenario.obstacles import _solids
from cranpos.threads import ONE_THREAD

CAPACITY = "fronthaul.capacity_bps_hz"
CLEAR = {"channel.environment": None, "channel.line_of_sight_m": None, "fronthaul.quantizer": None}
ECHOES = {"channel.environment": "factory", "fronthaul.quantizer": "adaptive"}
HALLS = ("indoor-office", "factory-sparse", "factory-dense")


def timed(
    *jobs: Callable[[], object], repeats: int = 5, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    times = np.empty((repeats, len(jobs)))
    for repeat, n in np.ndindex(times.shape):
        started = clock()
        jobs[n]()
        times[repeat, n] = clock() - started
    return times.min(axis=0).tolist()


def peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def hall(across: int, along: int, changes: dict[str, Any]) -> cranpos.Scenario:
    """The dense factory's radios, on a jittered grid 20 m apart."""
    grid = (
        np.stack(np.meshgrid(np.arange(across), np.arange(along)), axis=-1).reshape(-1, 2) * 20 + 10
    )
    outline = [[0, 0], [20 * across, 0], [20 * across, 20 * along], [0, 20 * along]]
    sites = grid + np.random.default_rng(1).uniform(-4, 4, grid.shape)
    return cranpos.load_scenario(
        "factory-dense",
        {**CLEAR, "sites.positions_m": sites, "region.polygon_m": outline, **changes},
    )


def methods() -> None:
    import cvxpy_baseline

    warnings.simplefilter("ignore")  # CVXPY's, about accuracy. The bounds are compared below.
    for bins, repeats in ((100, 15), (1000, 2)):
        scenario = cranpos.load_scenario("paper", {CAPACITY: 1, "grid.bins": bins})
        theirs, ours = cvxpy_baseline.solve(scenario)[0], cranpos.solve(scenario).cover_bound_m
        solves = [partial(cranpos.solve, scenario, method) for method in ("dc", "direct", "global")]
        solves.insert(1, lambda scenario=scenario: cranpos.solve(cranpos.build_model(scenario)))  # type: ignore[arg-type]
        baseline, *times = timed(partial(cvxpy_baseline.solve, scenario), *solves, repeats=repeats)
        times[-1] = min(times[-1], *timed(solves[-1], repeats=20))
        print(
            f"{bins} bins: baseline {baseline:.3g} s, cover bound {theirs:.6f} m against dc's {ours:.6f} m"
        )
        for method, seconds in zip(
            ("dc", "dc on build_model", "direct", "global"), times, strict=True
        ):
            print(f"  {method}: {seconds:.3g} s, {baseline / seconds:.3g}x")
    warm, cold = (cranpos.solve("paper", warm_start=warm).iterations for warm in (True, False))
    print(f"IPOPT iterations at capacity 0.1: {warm} warm, {cold} cold")


def allocated_mb(job: Callable[[], object]) -> float:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def echoes() -> None:
    for name in HALLS:
        jobs = (
            partial(cranpos.solve, *words) for words in (("paper",), (name, "dc"), (name, "global"))
        )
        paper, default, fast = timed(*jobs, repeats=3)
        print(
            f"{name}: dc {default / paper:.1f}x and global {fast / paper:.1f}x dc on paper, which is {paper:.2g} s"
        )
    sizes = (hall(3, 2, ECHOES), hall(10, 6, ECHOES), hall(3, 2, ECHOES | {"grid.bins": 1000}))
    for method in ("global", "dc"):
        solves = [partial(cranpos.solve, scenario, method) for scenario in sizes]
        for what, (base, sites, bins) in (
            ("time", timed(*solves, repeats=2)),
            ("memory", map(allocated_mb, solves)),
        ):
            print(
                f"{method}, {what}: {sites / base:.1f}x for ten times the sites, {bins / base:.1f}x for the bins"
            )


def unknown() -> None:
    from unknown_search import town

    warnings.simplefilter("ignore")
    base, sites, bins = (
        partial(cranpos.solve, town(2, *size)) for size in ((8, 64), (32, 64), (8, 640))
    )
    paper, least = timed(partial(cranpos.solve, "paper"), base, repeats=3)
    print(
        f"8 sites by 64 bins: {least:.3g} s, {least / paper:.1f}x dc on paper, peak {(less := peak_mb()):.0f} MB"
    )
    print(
        f"ten times the bins: {timed(bins, repeats=1)[0] / least:.1f}x, and {peak_mb() / less:.1f}x the peak memory"
    )
    print(f"32 sites: {timed(sites, repeats=1)[0] / least:.1f}x")


def reading() -> None:
    def corners(count: int) -> str:
        turns = np.linspace(0, 2 * np.pi, count, endpoint=False)
        return "x,y\n" + "".join(
            f"{200 * np.cos(turn):.6f},{200 * np.sin(turn):.6f}\n" for turn in turns
        )

    def trace(count: int) -> str:
        return "Hz,dBm/Hz\n" + "".join(
            f"{offset:.1f},-150.5\n" for offset in np.linspace(-6e5, 6e5, count)
        )

    def read(changes: dict[str, Any]) -> None:
        _solids.cache_clear()  # Or a repeat would find the obstacles' shapes ready.
        cranpos.load_scenario(
            "paper", changes | {"sites.height_m": 30} if "obstacles.file" in changes else changes
        )

    def buildings(count: int) -> str:
        """Squares of 4 corners, on a grid that starts in the region."""
        side = int(np.ceil(np.sqrt(count / 4)))
        squares = (
            shapely.box(x, y, x + 6, y + 6)
            for x, y in 12 * np.column_stack(divmod(np.arange(count // 4), side))
        )
        features = [
            {
                "type": "Feature",
                "properties": {"height": f"{5 + n % 20} m"},
                "geometry": square.__geo_interface__,
            }
            for n, square in enumerate(shapely.transform(list(squares), lambda points: points + 3))
        ]
        return json.dumps({"type": "FeatureCollection", "features": features})

    files = (("sites", corners, 400), ("region", corners, 5000), ("noise", trace, 30_000))
    with tempfile.TemporaryDirectory() as folder:
        for table, write, rows in (*files, ("obstacles", buildings, 10_000)):
            jobs = []
            for count in (rows, 10 * rows):
                (path := Path(folder, f"{table}{count}.txt")).write_text(write(count))
                jobs.append(partial(read, {f"{table}.file": path, "cover": None}))
            (short, long), (less, more) = timed(*jobs, repeats=3), map(allocated_mb, jobs)
            print(
                f"{table}, {10 * rows} rows: {long:.2g} s, {long / short:.1f}x a tenth, and {more / less:.1f}x its "
                "memory"
            )


def scale() -> None:
    jammer = [{"offset_hz": 3e7, "bandwidth_hz": 2e7, "psd_dbm_hz": -140}]
    for label, changes in (("even", {}), ("asymmetric", {"noise.interferers": jammer})):
        small, large = (hall(x, y, {"grid.bins": 3276, **changes}) for x, y in ((10, 10), (40, 25)))
        array = np.random.default_rng(0).random((1000, 3276)) + 1
        jobs = (
            partial(cranpos.solve, small, "global"),
            partial(cranpos.solve, large, "global"),
            partial(np.log, array),
        )
        tenth, whole, log = timed(*jobs, repeats=3)
        print(
            f"global, {label} spectra, 1000 x 3276: {whole:.3g} s, {whole / tenth:.1f}x a tenth of the sites, ",
            end="",
        )
        print(f"{whole / log:.0f} log passes, peak {peak_mb():.0f} MB")
    designs = [cranpos.solve(scenario, "global") for scenario in ("paper", small, large)]
    proofs = timed(*(partial(worst_case, d.problem.layout, d.curves) for d in designs), repeats=2)
    print(
        "proof at 16, 100 and 1000 sites: {:.3g}, {:.3g} and {:.3g} s".format(*proofs),
        f"peak {peak_mb():.0f} MB",
    )


def memory() -> None:
    for method in ("global", "dc"):
        peaks = []
        for count in range(1, 1001):
            scenario = cranpos.load_scenario(
                "paper", {CAPACITY: 0.1 + count / 1000, "grid.bins": 20}
            )
            assert cranpos.solve(scenario, method).worst_case_m > 0
            peaks.append(peak_mb())
        print(
            f"{method}: peak {peaks[99]:.0f} MB after 100 solves, and {peaks[-1]:.0f} MB after 1000"
        )


def _study(method: str, count: int, workers: int) -> tuple[float, float]:
    """The study's time, and the part of it spent solving and proving."""
    from cranpos.experiments.studies.sweep import finished_study

    study = {
        "scenario": "paper",
        "method": method,
        "grid": {CAPACITY: {"start": 0.1, "stop": 5, "count": count}},
    }
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        with finished_study(study, folder, workers, None, None):
            seconds = time.perf_counter() - started
        with Path(folder, "timings.csv").open() as stream:
            return seconds, sum(float(row["seconds"]) for row in csv.DictReader(stream))


def studies() -> None:
    for count in (1000, 10_000):
        seconds, solving = _study("global", count, 1)
        print(
            f"{count} global points: {seconds:.3g} s, {1 - solving / seconds:.1%} bookkeeping, peak {peak_mb():.0f} MB"
        )
    one, two = timed(partial(_study, "dc", 200, 1), partial(_study, "dc", 200, 2), repeats=2)
    print(f"200 dc points: {one:.3g} s on one worker, {two:.3g} s on two, {one / two:.2f}x")


def plan() -> None:
    for name in HALLS:
        for question in ({"budget_bps_hz": 1.0}, {"target_m": 1.7}):
            job = partial(cranpos.plan, name, **question)  # type: ignore[arg-type]
            print(f"{name}, {question}: gap {job().gap:.2%}, {timed(job, repeats=2)[0]:.2g} s")
    for label, changes in (
        ("as the dense factory", {}),
        ("at -40 dBm", {"signal.power_dbm": -40}),
        ("no timing error", {"channel.sync_error_ns": 0}),
        ("no timing error, known clock", {"channel.sync_error_ns": 0, "channel.clock": "known"}),
        ("20 MHz at -5 dBm", {"signal.bandwidth_hz": 20e6, "signal.power_dbm": -5}),
    ):
        jobs = [
            partial(cranpos.plan, hall(x, y, changes), budget_bps_hz=x * y / 2)
            for x, y in ((5, 4), (20, 10))
        ]
        small, large = timed(*jobs, repeats=2)
        print(
            f"{label}: 20 sites {small:.2g} s, 200 sites {large:.2g} s, {large / small:.0f}x, peak {peak_mb():.0f} MB"
        )


def choices() -> None:
    def pillars(corners: int) -> dict[str, Any]:
        turns = np.linspace(0, 2 * np.pi, corners, endpoint=False)
        ring = 3 * np.column_stack([np.cos(turns), np.sin(turns)])
        return {
            "obstacles.shapes": [
                {"rings_m": [ring + place]} for place in ((20, 20), (60, 40), (80, 60), (40, 60))
            ]
        }

    warnings.simplefilter("ignore")  # Ten sites do not see all that a hundred could.
    plain = timed(partial(cranpos.plan, hall(5, 4, ECHOES), budget_bps_hz=10), repeats=2)[0]
    for label, changes in (("in the open", {}), ("among pillars", pillars(8))):
        grid = hall(
            5, 4, ECHOES | changes | {"plan.candidates": {"spacing_m": 10.5, "height_m": 8}}
        )
        started = time.perf_counter()
        gap = cranpos.plan(grid, budget_bps_hz=5, most_sites=10).gap
        seconds = time.perf_counter() - started
        print(
            f"10 of 100 sites {label}: {seconds:.2g} s, {seconds / plain:.0f}x a plain plan of 20, gap {gap:.1%}"
        )
    few, many = timed(
        *(
            lambda n=n: cranpos.solve(hall(5, 4, pillars(n)), "global").worst_case_m
            for n in (20, 200)
        ),
        repeats=1,
    )
    print(f"ten times the obstacles' corners: {many / few:.1f}x")


def sections() -> None:
    paper, radios = timed(
        partial(cranpos.solve, "paper"), partial(cranpos.solve, "factory-oran"), repeats=2
    )
    print(f"factory-oran: {radios:.2g} s, {radios / paper:.0f}x dc on paper")


def report() -> None:
    with tempfile.TemporaryDirectory() as folder:
        times = []
        for across, along in ((5, 4), (20, 10)):
            cranpos.solve(hall(across, along, {}), "global").save(path := Path(folder, "d.json"))
            jobs = (
                partial(cranpos.plot, path, Path(folder, "d.png")),
                partial(cranpos.report, path, Path(folder, "d.html")),
            )
            times.append(timed(*jobs, repeats=2))
        (_, small), (picture, large) = times
        size = Path(folder, "d.html").stat().st_size / 1e6
        print(
            f"200 sites: {size:.1f} MB, {large / picture:.1f}x plot, {large / small:.1f}x a tenth of the sites"
        )


def simulate() -> None:
    from cranpos.experiments.channels.model import Drawn
    from cranpos.experiments.simulation.chain import Chain, Setup
    from cranpos.experiments.simulation.waveforms import complex_noise

    def draw_and_transform(chain: Chain, trials: int) -> None:
        random = np.random.default_rng(0)
        for _ in range(trials * len(chain.scale)):
            chain.band.to_tones(complex_noise(random, chain.band.samples))

    for name, changes, trials in (
        ("paper", {}, 1),
        ("paper", {CAPACITY: 1}, 1),
        *((name, {}, 20) for name in HALLS),
    ):
        design = cranpos.solve(cranpos.load_scenario(name, changes), "global")
        chain = Chain(Setup(design, Drawn(design.problem.links.environment, (47, 22))))
        whole, least = timed(
            partial(chain.run, range(trials)), partial(draw_and_transform, chain, trials), repeats=3
        )
        print(
            f"{name} {changes or ''}: {whole / trials:.3g} s a trial, {whole / least:.1f}x drawing and transforming"
        )
    for trials in (40, 400):
        peak = allocated_mb(partial(cranpos.simulate, design, (47, 22), trials, workers=1))
        print(f"{trials} trials: {peak:.1f} MB allocated at the peak")


def encode() -> None:
    """In processor time. The plain FFT is of as many samples, in memory and in single precision."""
    from scipy.fft import fft

    import invent_recordings
    from cranpos.dsp.framing import framing_of

    def row(
        path: Path, rate_hz: float, band_hz: float, seconds: float, stated_s: float
    ) -> tuple[float, float]:
        changes = {
            "signal.bandwidth_hz": band_hz,
            "signal.duration_s": stated_s,
            "noise.interferers": None,
        }
        changes |= {
            "signal.power_dbm": 10 * np.log10(band_hz) - 30,
            CAPACITY: 0.05,
            "fronthaul.fixes_per_s": None,
        }
        design = cranpos.solve(cranpos.load_scenario("monitoring", changes), "even")
        design.save(saved := path.with_suffix(".json"))
        tones = framing_of(design.scenario).tones
        samples = np.ones((round(rate_hz * seconds / tones), tones), np.complex64)
        job = partial(cranpos.encode, saved, path, path.with_suffix(".cranpos"), "Harbour", rate_hz)
        jobs = (job, partial(fft, samples), partial(fft, samples.ravel()))
        whole, plain, once = timed(*jobs, repeats=3, clock=time.process_time)
        print(
            f"{path.suffix}, {seconds:g} s at {rate_hz:g} S/s, in a band of {band_hz:g} Hz: {whole:.3g} s, ",
            end="",
        )
        print(
            f"{whole / plain:.1f}x the FFT in blocks, {whole / once:.1f}x one FFT of all, {job().headline()}"
        )
        return whole, allocated_mb(job)

    with tempfile.TemporaryDirectory() as folder:

        def rtl_sdr(seconds: float, band_hz: float = 2.4e6) -> tuple[float, float]:
            (path := Path(folder, "a.cu8")).write_bytes(
                np.random.default_rng(0).bytes(round(4.8e6 * seconds))
            )
            return row(path, 2.4e6, band_hz, seconds, 10)

        def kiwi(seconds: float) -> tuple[float, float]:
            scene = invent_recordings.Scene(
                [(5, 52)], sample_rate_hz=12001.135, bandwidth_hz=8e3, duration_s=seconds
            )
            return row(invent_recordings.write(scene, folder, "kiwi")[0], 12001, 12e3, seconds, 30)

        for kind, seconds in ((rtl_sdr, 1), (kiwi, 30)):
            (short, less), (long, more) = kind(seconds), kind(10 * seconds)
            print(
                f"  ten times the length: {long / short:.1f}x the time, {more / less:.2f}x the memory, {more:.0f} MB"
            )
        rtl_sdr(4, 200e3)


def locate() -> None:
    """In processor time, against a plain FFT of all sites' samples, in memory and in single precision."""
    from scipy.fft import fft

    import invent_recordings

    for form, rate_hz, seconds in (("sigmf", 1e6, 0.8), ("kiwi", 12001.135, 30)):
        times = []
        for length_s in (seconds, 10 * seconds):
            offsets = np.array([0, 3, -2, 5, -4]) * rate_hz / 1e5
            scene = invent_recordings.Scene(
                sample_rate_hz=rate_hz, bandwidth_hz=0.6 * rate_hz, duration_s=length_s
            )
            samples = np.ones(
                (len(scene.sites), round(rate_hz * length_s / 2**14), 2**14), np.complex64
            )
            with tempfile.TemporaryDirectory() as folder:
                invent_recordings.write(
                    replace(scene, frequency_offset_hz=offsets.tolist()), folder, form
                )
                job = partial(cranpos.locate, Path(folder, "sites.csv"), folder)
                jobs = (job, partial(fft, samples), partial(fft, samples.reshape(len(samples), -1)))
                whole, plain, once = timed(*jobs, repeats=2, clock=time.process_time)
                print(
                    f"{form}, {length_s:g} s at {rate_hz:g} S/s: {whole:.3g} s, {allocated_mb(job):.0f} MB, ",
                    end="",
                )
            print(
                f"{whole / plain:.1f}x the FFT in blocks, {whole / once:.1f}x one FFT of each site"
            )
            times.append(whole)
        print(f"  ten times the length: {times[1] / times[0]:.1f}x the time")


def threads() -> None:
    """Each command as users run it, and the function in a script, against the same on one BLAS thread."""
    plain = {key: value for key, value in os.environ.items() if key not in ONE_THREAD}
    with tempfile.TemporaryDirectory() as folder:
        cranpos.solve("factory-sparse", "global").save(Path(folder, "d.json"))

        def run(words: list[str], environment: dict[str, str], copies: int) -> None:
            command = partial(
                subprocess.Popen, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
            for process in [
                command([sys.executable, *words], env=environment) for _ in range(copies)
            ]:
                assert process.wait() == 0, words

        commands = (
            "solve factory-sparse",
            "plan factory-sparse --budget-bps-hz 1",
            "evaluate d.json",
            "simulate d.json",
        )
        script = ["-c", "import cranpos; cranpos.solve('factory-sparse')"]
        for words in (*(["-m", "cranpos", *command.split()] for command in commands), script):
            times = timed(
                *(
                    partial(run, words, env, n)
                    for n in (1, 2)
                    for env in (plain, plain | ONE_THREAD)
                ),
                repeats=2,
            )
            print(
                f"{' '.join(words[1:])}: {times[0] / times[1]:.2f}x alone, {times[2] / times[3]:.2f}x two at once"
            )


_DESIGNING = (methods, echoes, unknown, scale, memory, plan, choices, sections)
PARTS = {
    part.__name__: part
    for part in (*_DESIGNING, reading, studies, report, simulate, encode, locate, threads)
}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--here"]:
        PARTS[sys.argv[2]]()
        sys.exit()
    if misspelt := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"{__doc__}\nUnknown: {', '.join(misspelt)}")
    for wanted in sys.argv[1:] or PARTS:
        print(f"== {wanted}", flush=True)
        subprocess.run([sys.executable, __file__, "--here", wanted], check=True)
