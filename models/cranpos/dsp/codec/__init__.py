"""Codecs, which turn a site's samples into the bytes of its fronthaul link, and back into tones.

Each has a wire format of its own:

- `TransformCodec` follows a design, with uniform quantizers and range coding;
- `RecordedCodec` is that codec for real recordings, whose frames are kept in encoded files;
- `OranCodec` writes O-RAN packets, with block floating point;
- the module `baselines` holds what radios send without a design.

A *tone* is one coefficient of the DFT of an observation. A *bin* is a slice of the band that holds
many tones, and for which a design sets a share of the tones to send and a quantization noise.
"""
