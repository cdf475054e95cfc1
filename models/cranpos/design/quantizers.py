"""The quantizers that a scenario can name in `fronthaul.quantizer`."""

from cranpos.dsp.codec.frames import Codec
from cranpos.dsp.codec.packets import Packer
from cranpos.dsp.codec.quantizer import Quantizer

QUANTIZERS = {
    "fixed": Quantizer(Codec, adaptive=False),
    "adaptive": Quantizer(Codec, adaptive=True),
    # The noise of block floating point is measured from the format itself, so it has no loss.
    "bfp": Quantizer(Packer, adaptive=True, loss_db=lambda scenario: 0.0),
}
