"""The quantizers that a scenario can name in `fronthaul.quantizer`."""

from cranpos.dsp.codec.frames import TransformCodec
from cranpos.dsp.codec.packets import OranCodec
from cranpos.dsp.codec.quantizer import QuantizerKind

QUANTIZERS = {
    "fixed": QuantizerKind(TransformCodec, adaptive=False),
    "adaptive": QuantizerKind(TransformCodec, adaptive=True),
    # The noise of block floating point is measured from the format itself, so it has no loss.
    "bfp": QuantizerKind(OranCodec, adaptive=True, loss_db=lambda scenario: 0.0),
}
