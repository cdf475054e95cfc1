"""The design problem as arrays, what can be solved or bounded without a solver, and the result.

- The problem: `problem` is the interface, and `classes` has one subclass for each problem class.
  `network` has the costs and limits of a plan, and `quantizers` the kinds of quantizer.
- Each site's optimum: `waterfilling` under line of sight. Otherwise `operating_point` chooses a
  path gain, `filter_iteration` optimizes for it, and `whole_tones` rounds the result.
- Lower bounds on the error: `multipath_bound` and `unknown_waveform_bound`, which share
  `lagrangian_dual`. `gap` turns a bound into a gap.
- The result: `design`, with its `figures`, `records` and `outages`. `load`, `verification` and
  `rounded_costs` read its file, and `encoder_configs` configures each site's encoder from it.
"""
