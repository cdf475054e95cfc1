"""Trace a scenario's channels with Sionna RT, for `cranpos simulate --channels`. It needs `pip install sionna-rt`.

python sionna_channels.py SCENARIO SCENE.xml OUT.npz [TARGETS]

The scene must be in the scenario's metres.
"""

import sys

import numpy as np
from sionna import rt

import cranpos

scenario, scene_file, out, *count = sys.argv[1:]
design = cranpos.solve(scenario, "even")
sites = np.array([site.position_m for site in design.sites])
# One trial of a simulation draws one target from the region.
places = cranpos.simulate(design, trials=int(count[0]) if count else 100).targets_m
targets = np.column_stack([places, np.full(len(places), design.scenario.region.height_m)])

scene = rt.load_scene(scene_file)
scene.frequency = design.scenario.signal.center_frequency_hz or 3.5e9
scene.tx_array = scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
for n, position in enumerate(sites.tolist()):  # Links are reciprocal, and few transmitters are quicker to trace.
    scene.add(rt.Transmitter(f"site-{n}", position))
for n, position in enumerate(targets.tolist()):
    scene.add(rt.Receiver(f"target-{n}", position))

a, tau = rt.PathSolver()(scene, max_depth=3).cir(normalize_delays=False, out_type="numpy")
np.savez_compressed(out, sites_m=sites, targets_m=targets, a=a, tau=tau)
print(f"Saved {out}")
