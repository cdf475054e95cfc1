"""The quantizers that a scenario can name in `fronthaul.quantizer`."""

from cranpos.dsp.codec.interface import QuantizerKind
from cranpos.dsp.codec.oran_packets import OranCodec
from cranpos.dsp.codec.transform_codec import TransformCodec

QUANTIZERS = {
    "fixed": QuantizerKind(TransformCodec, adaptive=False),
    "adaptive": QuantizerKind(TransformCodec, adaptive=True),
    # The noise of block floating point is measured from the format itself, so it has no loss.
    "bfp": QuantizerKind(OranCodec, adaptive=True, loss_db=lambda scenario: 0.0),
}
