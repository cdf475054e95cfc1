"""The tables of signal models, quantizers and estimators. Nothing else chooses among them."""

from collections.abc import Callable
from typing import TypeVar

from cranpos.dsp.codec.frames import Codec
from cranpos.dsp.codec.packets import Packer
from cranpos.dsp.codec.quantizer import Quantizer
from cranpos.dsp.estimators.cross_correlation import CrossCorrelator
from cranpos.dsp.estimators.estimator import Estimator
from cranpos.dsp.estimators.matched_filter import MatchedFilter
from cranpos.dsp.estimators.robust import FirstPathEstimator
from cranpos.physics.line_of_sight import LineOfSight, LineOfSightWithSidelobes
from cranpos.physics.multipath import Multipath
from cranpos.physics.signal_model import SignalModel
from cranpos.physics.unknown_waveform import UnknownWaveform
from cranpos.scenario.environments import Environment
from cranpos.scenario.schema import Scenario

Kind = TypeVar("Kind")
Applies = Callable[[Scenario, Environment], bool]

SIGNAL_MODELS: dict[type[SignalModel], Applies] = {
    LineOfSightWithSidelobes: lambda scenario, environment: True,
    LineOfSight: lambda scenario, environment: (  # The paper's setting.
        environment.is_free_space and scenario.fronthaul.quantizer in (None, "fixed")
    ),
    Multipath: lambda scenario, environment: environment.has_multipath,
    UnknownWaveform: lambda scenario, environment: not scenario.signal.known,
}
ESTIMATORS: dict[type[Estimator], Applies] = {
    MatchedFilter: lambda scenario, environment: True,
    FirstPathEstimator: lambda scenario, environment: not environment.is_free_space,
    CrossCorrelator: lambda scenario, environment: not scenario.signal.known,
}
QUANTIZERS = {  # By `fronthaul.quantizer`.
    "fixed": Quantizer(Codec, adaptive=False),
    "adaptive": Quantizer(Codec, adaptive=True),
    # Its loss is in `radio.noise_of`.
    "bfp": Quantizer(Packer, adaptive=True, loss_db=lambda scenario: 0.0),
}


def choose(table: dict[Kind, Applies], scenario: Scenario, environment: Environment) -> Kind:
    """The last kind that applies."""
    return next(kind for kind, applies in reversed(table.items()) if applies(scenario, environment))
