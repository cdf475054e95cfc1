"""The sizes past which cranpos refuses a job at once, rather than run out of time or memory.

docs/reference/keys.md lists them under "Size limits", with what to do about each.
"""

# The network
SITES = 5_000
PLAN_SITES = 500  # The sites and candidates of a plan, whose choice is a mixed-integer program.
UNKNOWN_WAVEFORM_SITES = 100  # For an unknown waveform, the work grows with the pairs of sites.
CANDIDATES = 400  # The places on the grid of `plan.candidates`.

# The spectrum
BINS = 65_536
SITE_BINS = 20_000_000  # Sites times bins, which is the size of a design's arrays.
MODEL_SITE_BINS = 200_000  # Sites times bins in a Pyomo model, which has variables for each.
ECHO_MODES = 1_024  # The resolvable delays of the multipath.

# The geometry
CIRCLES = 100_000  # The circles that cover the region.
REGION_VERTICES = 100_000
OBSTACLE_CORNERS = 100_000  # The corners of all obstacles together.
MAP_CORNERS = 2_000_000  # The corners in a layer of a GIS file.

# Files
FILE_BYTES = 100_000_000  # Any input file that has no limit of its own.
YAML_BYTES = 2_000_000
DESIGN_BYTES = 1_000_000_000
CHANNEL_BYTES = 1_000_000_000  # One array of a channel file.
TABLE_ROWS = 2_000_000

# Studies and simulations
STUDY_POINTS = 1_000_000
TRIALS = 1_000_000
SAMPLES = 2**24  # The samples of one simulated signal, or of one frame of a recording.
