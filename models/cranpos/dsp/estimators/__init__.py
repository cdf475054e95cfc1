"""Position estimators for simulated trials, and the risk that one picks a wrong peak.

There is one `Estimator` for each kind of signal:

- `MatchedFilter`, for a known waveform under line of sight;
- `FirstPathEstimator`, for a known waveform with multipath or blocked (NLOS) links;
- `CrossCorrelationEstimator`, for an unknown waveform.

All three search the whole region by branch and bound, and refine its best cells by Gauss-Newton
steps. Delays are stated as ranges, in metres. In comments, c is the speed of light and B is the
bandwidth, so c / B is the width of a correlation's main lobe.

Real recordings are located by `cranpos.dsp.arrivals`, not by this package.
"""
