"""Trace a scenario's channels with Sionna RT, for `cranpos simulate --channels`.

python sionna_channels.py SCENARIO SCENE.xml OUT.npz [TARGETS] [--rays N]

It needs `pip install sionna-rt`, which needs an NVIDIA GPU or else a recent LLVM, such as 19. On
Linux other than x86-64, it also needs cranpos's extra `simulate`. The scene must use the
scenario's coordinates, in metres.
"""

import argparse
import sys

import numpy as np

import cranpos

DEFAULT_CARRIER_HZ = 3.5e9  # This is used if the scenario gives no centre frequency.
MAX_INTERACTIONS = 3  # A ray is followed through at most this many reflections or refractions.

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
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
        f"Sionna RT cannot be loaded: {error}\n"
        "Run `pip install sionna-rt`. Without an NVIDIA GPU it also needs a recent LLVM, "
        "whose library DRJIT_LIBLLVM_PATH can name."
    )

# A simulation is run only to get random targets, since each trial draws one from the region.
try:
    design = cranpos.solve(arguments.scenario, "even")
    simulation = cranpos.simulate(design, trials=arguments.targets)
except cranpos.InputError as error:
    sys.exit(str(error))

scenario = design.scenario
sites_m = np.array([site.position_m for site in design.sites])
target_heights_m = np.full(len(simulation.targets_m), scenario.region.height_m)
targets_m = np.column_stack([simulation.targets_m, target_heights_m])

scene = rt.load_scene(arguments.scene)
if scenario.signal.center_frequency_hz:
    scene.frequency = scenario.signal.center_frequency_hz
else:
    scene.frequency = DEFAULT_CARRIER_HZ
antenna = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
scene.tx_array = antenna
scene.rx_array = antenna

# Links are reciprocal, and tracing is quicker with few transmitters. So the sites transmit.
for number, position in enumerate(sites_m.tolist()):
    scene.add(rt.Transmitter(f"site-{number}", position))
for number, position in enumerate(targets_m.tolist()):
    scene.add(rt.Receiver(f"target-{number}", position))

trace_paths = rt.PathSolver()
paths = trace_paths(scene, max_depth=MAX_INTERACTIONS, samples_per_src=arguments.rays)
# Positioning needs the absolute delays, which Sionna removes by default.
gains, delays_s = paths.cir(normalize_delays=False, out_type="numpy")
np.savez_compressed(arguments.out, sites_m=sites_m, targets_m=targets_m, a=gains, tau=delays_s)
print(f"Saved {arguments.out}")
