"""Writes XDF as LabRecorder does, from the format's description and with none of our code."""

import struct

import numpy as np

FORMATS = {"int16": "<i2", "int32": "<i4", "float32": "<f4", "double64": "<f8"}
BOUNDARY = bytes.fromhex("43A546DCCBF5410FB30ED5467383CBE4")


def _count(value):
    return b"\x04" + struct.pack("<I", value)


def _chunk(tag, content, stream=None):
    head = struct.pack("<H", tag) + (b"" if stream is None else struct.pack("<I", stream))
    return _count(len(head) + len(content)) + head + content


def stream(number, name, timestamps_s, values, sfreq, offsets=(), **header):
    """`values` is (samples, channels) or a list of texts; `offsets` has (time, offset) pairs."""
    is_text = isinstance(values, list)
    fields = {
        "name": name,
        "type": "Markers" if is_text else "EEG",
        "channel_count": 1 if is_text else values.shape[1],
        "nominal_srate": sfreq,
        "channel_format": "string" if is_text else "float32",
        "hostname": "pc",
    } | header
    xml = "".join(f"<{key}>{value}</{key}>" for key, value in fields.items())
    chunks = [_chunk(2, f"<info>{xml}</info>".encode(), number)]
    chunks += [_chunk(4, struct.pack("<dd", *pair), number) for pair in offsets]
    for first in range(0, len(values), 100):
        samples = [
            struct.pack("<Bd", 8, timestamp_s)
            + (
                _count(len(value.encode())) + value.encode()
                if is_text
                else np.asarray(value, FORMATS[fields["channel_format"]]).tobytes()
            )
            for timestamp_s, value in zip(
                timestamps_s[first:], values[first : first + 100], strict=False
            )
        ]
        chunks += [_chunk(3, _count(len(samples)) + b"".join(samples), number), _chunk(5, BOUNDARY)]
    return b"".join(chunks)


def write(path, *streams):
    path.write_bytes(
        b"XDF:" + _chunk(1, b"<info><version>1.0</version></info>") + b"".join(streams)
    )
    return path
