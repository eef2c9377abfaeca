"""Publishes a site's signals on LSL, for LabRecorder, PsychoPy and any other program there."""

import numpy as np
import pylsl
from mne_lsl import lsl as mne_lsl

from dyadlink.hardware.lsl.resolve import SOURCE_ID_PREFIX as SOURCE_ID_PREFIX
from dyadlink.signals import Block, Floats, Layout, to_info

# What is kept for a reader that has stopped reading. LSL never gives that memory back.
BUFFER_S = 30
BUFFER_BYTES = 2**24
# However large the stream, a reader may fall this far behind.
MIN_BUFFER_S = 2
# LSL stores each sample by itself, which makes audio seventeen times as large.
SAMPLE_OVERHEAD_BYTES = 64
# LSL counts the buffer of a stream with no rate in hundreds of samples.
BUFFER_MARKERS = 1000


class AmplifierOutlet:
    """An amplifier's LSL stream, with a description from which MNE-LSL rebuilds the `mne.Info`."""

    def __init__(self, name: str, layout: Layout) -> None:
        self._layout = layout
        channels = layout.channels
        info = mne_lsl.StreamInfo(
            name,
            layout.stream_type,
            len(channels),
            layout.sfreq,
            layout.dtype,
            SOURCE_ID_PREFIX + name,
        )
        info.set_channel_info(to_info(channels, layout.sfreq))
        info.set_channel_units([channel.unit for channel in channels])
        self._outlet = mne_lsl.StreamOutlet(info, max_buffered=buffer_s(layout))

    def push(self, block: Block) -> None:
        """Publishes samples, each with its own timestamp in this computer's clock."""
        samples = _to_lsl_order(block, self._layout)
        if len(block) == 1:
            self._outlet.push_sample(samples[0], float(block.times_s[0]))
        else:
            self._outlet.push_chunk(samples, block.times_s)


class SignalOutlet:
    """An LSL stream of audio, of data on the common time grid, or of results."""

    def __init__(self, name: str, stream_type: str, layout: Layout) -> None:
        self._layout = layout
        channels = layout.channels
        info = pylsl.StreamInfo(
            name, stream_type, len(channels), layout.sfreq, "float32", SOURCE_ID_PREFIX + name
        )
        info.set_channel_labels([channel.name for channel in channels])
        info.set_channel_types([channel.type for channel in channels])
        info.set_channel_units([channel.unit for channel in channels])
        self._outlet = pylsl.StreamOutlet(info, max_buffered=buffer_s(layout))

    def push(self, block: Block) -> None:
        """Publishes a short block without gaps, timestamped in this computer's clock.

        Only its last timestamp is sent. LSL counts the others back from it.
        """
        self._outlet.push_chunk(_to_lsl_order(block, self._layout), float(block.times_s[-1]))


class MarkerOutlet:
    """An LSL stream of text markers."""

    def __init__(self, name: str) -> None:
        info = pylsl.StreamInfo(name, "Markers", 1, 0.0, "string", SOURCE_ID_PREFIX + name)
        self._outlet = pylsl.StreamOutlet(info, max_buffered=BUFFER_MARKERS)

    def push(self, text: str, local_s: float) -> None:
        self._outlet.push_sample([text], local_s)


def buffer_s(layout: Layout) -> int:
    """Returns how many seconds of a stream LSL is to keep for each reader."""
    sample_bytes = SAMPLE_OVERHEAD_BYTES + len(layout.channels) * np.dtype(layout.dtype).itemsize
    return int(np.clip(BUFFER_BYTES / (layout.sfreq * sample_bytes), MIN_BUFFER_S, BUFFER_S))


def _to_lsl_order(block: Block, layout: Layout) -> Floats:
    """Returns a C-ordered (samples, channels) copy. LSL would send any other memory unchecked."""
    expected = (len(layout.channels), len(block))
    if block.data.shape != expected:
        raise ValueError(f"Expected (channels, samples) of {expected}, not {block.data.shape}.")
    return np.array(block.data.T, dtype=layout.dtype, order="C")
