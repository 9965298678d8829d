"""An encoder to match a binary range decoder that you have, and the means to find out why it does not.

>>> parameters = Parameters(radix=255, offset=1, initial_range=1)
>>> code = encode(ByteMessage(b"hello"), parameters)
>>> decode_bytes(code, 5, parameters)
b'hello'
"""

from .compare import Divergence, first_divergence, round_trip
from .decoder import Decoder, decode_bytes, trace_decoder
from .encoder import UnencodableError, encode, trace_encoder
from .model import ByteMessage, Step
from .parameters import ParameterError, Parameters
from .shrink import shrink

__all__ = [
    "ByteMessage",
    "Decoder",
    "Divergence",
    "ParameterError",
    "Parameters",
    "Step",
    "UnencodableError",
    "decode_bytes",
    "encode",
    "first_divergence",
    "round_trip",
    "shrink",
    "trace_decoder",
    "trace_encoder",
]
