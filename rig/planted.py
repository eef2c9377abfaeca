"""Writes the recording that a site would have made, from times that the test chooses.

True time is session time. The site's clock is `ahead_s` from it and runs fast by `drift`, and the
site's live estimate of that is wrong by `live_error_s`.
"""

import msgspec
import numpy as np

from dyadlink.config import Analysis, parse_session
from dyadlink.file_names import file_name
from dyadlink.recording.amplifier_info import amplifier_event
from dyadlink.recording.audio.writer import SoundWriter
from dyadlink.recording.disk.paths import claim_recording
from dyadlink.recording.events import EVENTS, Ended, Started
from dyadlink.recording.markers import MARKERS, ORIGINS
from dyadlink.recording.streams import Stream, numbers_stream
from dyadlink.recording.xdf.writer import XdfWriter
from dyadlink.signals import Block, Channel, Layout
from dyadlink.sync.peer.clock import ClockProbe

START_S = 1000.0
TIMESTAMP_LABELS = ("sample", "stamp", "correction", "arrival")
UNIX_S = 1_800_000_000.25
SESSION = """
[session]
name = "planted"
[sites.a]
amplifiers.eeg = { driver = "lsl", name = "left" }
[sites.b]
amplifiers.eeg = { driver = "lsl", name = "right" }
audio = { device = "card" }
[participants]
p1 = { site = "a", amplifier = "eeg" }
p2 = { site = "b", amplifier = "eeg" }
"""
FAR = {"ahead_s": 5000.0, "drift": 80e-6, "live_error_s": 0.002}


def layout(sfreq, dtype="float32", **types):
    """As in layout(500, Cz="eeg", STI="stim")."""
    channels = (
        Channel(name, kind, "volts" if kind == "eeg" else "none") for name, kind in types.items()
    )
    return Layout(float(sfreq), tuple(channels), dtype)


def sample_times(since_s, until_s, sfreq):
    """Seconds from the start, beginning between two exported samples."""
    return np.arange(since_s + 0.37 / sfreq, until_s, 1 / sfreq)


class PlantedSite:
    """Writes a site's recording with known truth. Times are seconds from the session's start."""

    def __init__(
        self,
        folder,
        site,
        seconds,
        joined_s=0.0,
        session=SESSION,
        session_id="id",
        analysis=None,
        grid=None,
        **clock,
    ):
        self.path = claim_recording(folder, site)
        self._site = site
        self._seconds = seconds
        self._joined_s = joined_s
        self._ahead_s, self._drift, self._live_error_s = (clock.get(key, 0.0) for key in FAR)
        self._xdf = XdfWriter(self.path)
        self._session = session
        self._rng = np.random.default_rng(list(site.encode()))
        settings = (analysis or Analysis()).model_dump()
        signals = list((grid or {}).items())
        times = (START_S, START_S + joined_s, UNIX_S + 3 * bool(clock))
        self.event(
            Started(session_id, "planted", site, *times, settings, signals, session), joined_s
        )
        for at_s in np.arange(joined_s, clock.get("offsets_until_s", seconds + 2), 2.0):
            local_s = self.local(at_s)
            self._xdf.write_offset(local_s, START_S + at_s + self._live_error_s - local_s)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.event(Ended(START_S + self._seconds), self._seconds)
        self._xdf.close()

    def crash(self):
        self._xdf.abandon()

    def local(self, at_s):
        return START_S + self._ahead_s + at_s * (1 + self._drift)

    def event(self, event, at_s=0.0):
        self._xdf.write_texts(EVENTS, [(self.local(at_s), msgspec.json.encode(event).decode())])

    def numbers(self, name, kind, labels, rows, local_s):
        stream = numbers_stream(name, kind, dict.fromkeys(labels, "none"), local=True)
        self._xdf.write_numbers(stream, Block(np.array(rows), local_s))

    def probes(self, silent_s=(0, 0)):
        """Of site a, over a symmetric path of 15 ms with queues."""
        sent_s = np.arange(self._joined_s - 2, self._seconds + 1, 0.1)
        sent_s = sent_s[(sent_s < silent_s[0]) | (sent_s >= silent_s[1])]
        out_s, back_s = 0.015 + self._rng.exponential(0.0003, (2, len(sent_s)))
        there_s = START_S + sent_s + out_s
        received_s = self.local(sent_s + out_s + back_s)
        rows = [self.local(sent_s), there_s, there_s, received_s]
        self.numbers("probes of a", "ClockProbes", ClockProbe._fields, rows, received_s)

    def amplifier(
        self, layout, times_s, data_at, name="eeg", jump=(np.inf, 0.0), chunk_s=0.5, calibrated_s=0
    ):
        """A live amplifier. `data_at` returns (channels, samples) for times.

        From `jump[0]` on, its timestamps are `jump[1]` off. The source timestamps every twentieth
        sample, and LSL times those before it at the nominal sampling rate.
        """
        stream = f"{self._site} {name}"
        settings = parse_session(self._session, self.path).sites[self._site].amplifiers[name]
        delay_s = calibrated_s or settings.delay_ms / 1000
        self.event(amplifier_event(name, stream, delay_s, None))
        local_s = self.local(times_s)
        timestamps_s = local_s + jump[1] * (times_s >= jump[0])
        after_break = abs(np.diff(timestamps_s, prepend=-np.inf)) > 1.5 / layout.sfreq
        timestamped = np.flatnonzero(after_break | (np.arange(len(times_s)) % 20 == 0))
        lasts = np.append(timestamped[1:], len(times_s)) - 1
        source_s = timestamps_s[lasts] - (lasts - timestamped) / layout.sfreq
        noises_s, waits_s = self._rng.exponential(10e-6, (2, len(timestamped)))
        arrived_s = local_s[lasts] + 0.002 + 100 * waits_s
        rows = np.array([timestamped, source_s + noises_s, np.zeros(len(timestamped)), arrived_s])
        for part in np.array_split(rows, 1 + len(timestamped) // 1000, axis=1):
            self.numbers(f"{stream} stamps", "Stamps", TIMESTAMP_LABELS, part, part[1])
        self.write(name, layout, times_s, data_at, delay_s, chunk_s)

    def write(self, name, layout, times_s, data_at, delay_s=0.0, chunk_s=0.5):
        """The samples alone, with the timestamps that the site gave them."""
        stream = Stream(f"{self._site} {name}", layout.stream_type, layout, "local")
        chunk = round(layout.sfreq * chunk_s)
        for at in range(0, len(times_s), chunk):
            part_s = times_s[at : at + chunk]
            block = Block(np.atleast_2d(data_at(part_s)), self.local(part_s) - delay_s)
            self._xdf.write_numbers(stream, block)

    def copy(self, site, layout, times_s, data_at):
        """Of another site's amplifier, as `share = "full"` brings it."""
        stream = Stream(f"copy of {site} eeg", layout.stream_type, layout, "local")
        self._xdf.write_numbers(stream, Block(np.atleast_2d(data_at(times_s)), self.local(times_s)))

    def played(self, layout, data, info):
        """A file, whose first sample is at the start."""
        stream = Stream(f"{self._site} eeg", layout.stream_type, layout, "local")
        self.event(amplifier_event("eeg", stream.name, 0.0, info))
        times_s = np.arange(data.shape[1]) / layout.sfreq
        self._xdf.write_numbers(stream, Block(data, self.local(times_s - self._live_error_s)))

    def sound(self, name, sfreq, segments_s, sound_at, block=400):
        writer = SoundWriter(
            self.path.with_name(f"{self.path.stem}_{file_name(name)}"), name, sfreq
        )
        for times_s in segments_s:
            for part in np.array_split(times_s, len(times_s) // block):
                writer.write(Block(sound_at(part)[None], self.local(part)))
        writer.close()
        self._xdf.write_numbers(writer.clock, writer.drain_timestamps())
        for _, begun in writer.drain_file_events():
            self.event(begun)

    def marker(self, at_s, text, site="a", error_s=0.0, fingerprint="", source="keys"):
        """`error_s` is the live error of the site that it came from."""
        time_s = START_S + at_s + error_s
        origin = {"site": site, "source": source, "fingerprint": fingerprint}
        self._xdf.write_texts(MARKERS, [(time_s, text)])
        self._xdf.write_texts(ORIGINS, [(time_s, msgspec.json.encode(origin).decode())])
