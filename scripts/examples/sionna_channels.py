"""Trace a scenario's channels with Sionna RT, for `cranpos simulate --channels`.

python sionna_channels.py SCENARIO SCENE.xml OUT.npz [TARGETS] [--rays N]

It needs `pip install sionna-rt`, which needs an NVIDIA GPU or else a recent LLVM, such as 19. On Linux other
than x86-64, it also needs cranpos's extra `simulate`. The scene must be in the scenario's metres.
"""

import argparse
import sys

import numpy as np

import cranpos

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("scenario")
parser.add_argument("scene")
parser.add_argument("out")
parser.add_argument("targets", type=int, nargs="?", default=100)
parser.add_argument("--rays", type=int, default=1_000_000, help="from each site")
arguments = parser.parse_args()

try:
    from sionna import rt
except ImportError as error:
    sys.exit(
        f"Sionna RT cannot be loaded: {error}\nRun `pip install sionna-rt`. Without an NVIDIA GPU it also needs a "
        "recent LLVM, whose library DRJIT_LIBLLVM_PATH can name."
    )

try:
    design = cranpos.solve(arguments.scenario, "even")
    places = cranpos.simulate(design, trials=arguments.targets).targets_m  # Each trial draws one from the region.
except cranpos.InputError as error:
    sys.exit(str(error))
sites = np.array([site.position_m for site in design.sites])
targets = np.column_stack([places, np.full(len(places), design.scenario.region.height_m)])

scene = rt.load_scene(arguments.scene)
scene.frequency = design.scenario.signal.center_frequency_hz or 3.5e9
scene.tx_array = scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
for n, position in enumerate(sites.tolist()):  # Links are reciprocal, and few transmitters are quicker to trace.
    scene.add(rt.Transmitter(f"site-{n}", position))
for n, position in enumerate(targets.tolist()):
    scene.add(rt.Receiver(f"target-{n}", position))

paths = rt.PathSolver()(scene, max_depth=3, samples_per_src=arguments.rays)
a, tau = paths.cir(normalize_delays=False, out_type="numpy")
np.savez_compressed(arguments.out, sites_m=sites, targets_m=targets, a=a, tau=tau)
print(f"Saved {arguments.out}")
