"""The radio channels that a simulation sends its signal through.

`random_channels` draws channels at random from the scenario's environment, and `replay` takes them
from a file. Both give the `link_channel.LinkChannel` objects that the simulation uses.
`channel_file`, `traced_paths` and `sampled_responses` read and check such a file, and
`interpolation` fills in a frequency response between its samples.
"""
