"""What Algorithm 1 needs outside the paper's setting. The paper's own case uses none of it.

| part | is for | file |
|---|---|---|
| damping of the filters | multipath, or an adaptive quantizer | damping.py |
| a trust region | an unknown waveform | trust_region.py |
| feasibility restoration | a user's constraints that the start violates | restoration.py |

The first two are step rules: see step_rule.py. `guard.Safeguards` picks those that a model needs,
and is all that the loop in dc.py sees.
"""
