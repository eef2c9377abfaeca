"""Writes a two-site conversation of real EEG and real speech as recordings, healthy or spoiled."""

from functools import cache

import mne
import numpy as np
import soundfile
import soxr

from dyadlink.config import parse_session
from dyadlink.config.protocol import SOURCE
from dyadlink.protocol.schedule import make_steps, seed_of
from dyadlink.protocol.state import ProtocolState
from dyadlink.recording.events import NoticeEvent
from dyadlink.recording.streams import Stream, numbers_stream
from dyadlink.signals import GRID_SFREQ, Block, Signal
from dyadlink.streaming.messages import OperatorAction
from rig.planted import FAR, START_S, PlantedSite, layout

SECONDS = 30
SFREQ = 250
VOICE_SFREQ = 4000
DELAY_S = 0.025
SESSION = """
[session]
name = "planted"
[sites.a]
amplifiers.eeg = { driver = "lsl", name = "left" }
audio = { device = "card" }
[sites.b]
amplifiers.eeg = { driver = "lsl", name = "right" }
audio = { device = "card" }
[participants]
p1 = { site = "a", amplifier = "eeg" }
p2 = { site = "b", amplifier = "eeg" }
"""
# Seven blocks of 3 s, each after a gap of 1 s. From its start at 1 s, block n begins at 4n - 2 s.
PROTOCOL = """
[protocol]
gap_s = 1
blocks.talk = { kind = "dialogue", duration_s = 3, repeat = 7 }
"""
PEOPLE = {"a": "p1", "b": "p2"}
PEERS = {"a": "b", "b": "a"}
EEG_FILES = {"a": "strangers/eyes-closed-1.edf", "b": "strangers/eyes-closed-2.edf"}
VOICE_FILES = {"a": "speech/reader-male.flac", "b": "speech/reader-female.flac"}


@cache
def real_eeg(path):
    """The channels' names, and (channels, samples) in volts at `SFREQ`."""
    raw = mne.io.read_raw(path, verbose="error").pick("eeg")
    data = soxr.resample(raw.get_data().T, raw.info["sfreq"], SFREQ).T
    return raw.ch_names, data[:, SFREQ : (SECONDS + 1) * SFREQ].astype(np.float32)


@cache
def real_voice(path):
    samples, sfreq = soundfile.read(path, dtype="float32")
    return np.resize(soxr.resample(samples, sfreq, VOICE_SFREQ), SECONDS * VOICE_SFREQ)


def during(times_s, *spans_s):
    """Whether each time is in one of the spans."""
    inside = np.zeros(len(times_s), bool)
    for start_s, stop_s in spans_s:
        inside |= (start_s <= times_s) & (times_s < stop_s)
    return inside


def plant_site(
    data,
    folder,
    site,
    *,
    session=SESSION,
    run_s=(0, SECONDS),
    crashes=False,
    eeg_of=None,
    spoil_eeg=None,
    eeg_lost=(),
    eeg_jump=(np.inf, 0.0),
    voice_of=None,
    spoil_voice=None,
    voice_lost=(),
    heard_lost=(),
    unplayed=(),
    delay_s=DELAY_S,
    unanswered=(0, 0),
    actions=(),
    notices=(),
    events=(),
    markers=(),
):
    """Writes one run of site "a" or "b", from the real recordings in the folder `data`.

    `spoil_eeg` and `spoil_voice` change (channels, samples) in place, given the samples' times.
    What is lost or unplayed is a list of spans. `notices`, `events` and control `markers` are
    lists of a time and the thing.
    """
    joined_s, stop_s = run_s
    planted = PlantedSite(folder, site, stop_s, joined_s, session, **(FAR if site == "b" else {}))
    if site == "b":
        planted.probes(unanswered)
    names, eeg = real_eeg(data / EEG_FILES[eeg_of or site])
    times_s, eeg_at = _spoiled(eeg, SFREQ, spoil_eeg, run_s, eeg_lost)
    if len(times_s):
        channels = layout(SFREQ, **dict.fromkeys(names, "eeg"))
        planted.amplifier(channels, times_s, eeg_at, jump=eeg_jump, chunk_s=5)

    voice = real_voice(data / VOICE_FILES[voice_of or site])
    _plant_sound(planted, f"spoken by {PEOPLE[site]}", voice, spoil_voice, run_s, voice_lost)
    heard = np.roll(real_voice(data / VOICE_FILES[PEERS[site]]), round(delay_s * VOICE_SFREQ))
    _plant_sound(planted, f"heard by {PEOPLE[site]}", heard, None, run_s, heard_lost)
    _plant_playout(planted, PEERS[site], run_s, unplayed, delay_s)

    _plant_protocol(planted, session, actions, stop_s)
    for at_s, notice in notices:
        planted.event(NoticeEvent.of(notice, notice.message), at_s)
    for at_s, event in events:
        planted.event(event, at_s)
    for at_s, text in markers:
        planted.marker(at_s, text, source="control")
    if crashes:
        _crash(planted, PEOPLE[site], stop_s)
    else:
        planted.__exit__()
    return planted.path


def _spoiled(whole, sfreq, spoil, run_s, lost):
    """The times of the samples that are recorded, and the function that gives their values."""
    data = np.atleast_2d(whole).copy()
    times_s = np.arange(data.shape[1]) / sfreq
    if spoil:
        spoil(data, times_s)
    is_kept = during(times_s, run_s) & ~during(times_s, *lost)
    return times_s[is_kept], lambda at_s: data[:, np.rint(at_s * sfreq).astype(int)]


def _plant_sound(planted, name, samples, spoil, run_s, lost):
    times_s, sound_at = _spoiled(samples, VOICE_SFREQ, spoil, run_s, lost)
    if len(times_s):
        segments_s = np.split(times_s, np.flatnonzero(np.diff(times_s) > 2 / VOICE_SFREQ) + 1)
        planted.sound(name, VOICE_SFREQ, segments_s, lambda at_s: sound_at(at_s)[0], block=4000)


def _plant_playout(planted, sender, run_s, unplayed, delay_s):
    times_s = np.arange(*run_s, 0.1)
    times_s = times_s[~during(times_s, *unplayed)]
    if len(times_s):
        stream = numbers_stream(
            f"playout of {sender}", "Playout", {"frame": "", "delay": ""}, False
        )
        rows = np.array([VOICE_SFREQ * times_s, np.full(len(times_s), delay_s)])
        planted._xdf.write_numbers(stream, Block(rows, START_S + times_s))


def _plant_protocol(planted, text, actions, stop_s):
    session = parse_session(text, planted.path)
    if session.protocol is None:
        return
    seed = seed_of(session.protocol, "id")
    steps = make_steps(session.protocol, list(session.participants), seed)
    start = [OperatorAction(1.0, "start", "")] if session.protocol.start == "automatic" else []
    for at_s, marker in ProtocolState(steps, seed, [*start, *actions]).markers():
        if at_s < stop_s:
            planted.marker(at_s, marker, fingerprint=f"{at_s} {marker}", source=SOURCE)


def _crash(planted, participant, at_s):
    """A recording that was not closed ends where its grid does."""
    signal = Signal("brain", participant)
    stream = Stream(f"grid {signal}", "Grid", layout(GRID_SFREQ, Cz="eeg"), signal=signal)
    last_s = np.array([START_S + at_s - 1 / GRID_SFREQ])
    planted._xdf.write_numbers(stream, Block(np.zeros((1, 1), np.float32), last_s))
    planted.crash()
