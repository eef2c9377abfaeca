import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from dyadlink.hardware.audio.sound_card import CallbackBuffers
from dyadlink.signals import Signal
from dyadlink.streaming.audio.callback import Callback
from dyadlink.streaming.audio.capture_queue import CaptureQueue
from dyadlink.streaming.audio.graph import CapturePath, PlaybackPath
from dyadlink.streaming.audio.packet import Packet
from dyadlink.sync.session_clock import ClockCorrection, SessionClock
from rig.simulated_audio import Card, converse, noise, session_with

SIDETONE = "[audio]\nsidetone_db = 0"
# From the converter to the callback, and from the callback to the converter.
CAPTURE_S = 0.004
PLAY_S = 0.006
CLICK = np.array([0.5], dtype=np.float32)


def duplex(card, reported_s=(CAPTURE_S, PLAY_S), stated_s=(0.02, 0.02), clock=None, click_s=None):
    """Four seconds of site a on one card, with the true time of every frame in and out."""
    session = session_with(SIDETONE)
    packets = []
    clock = clock or SessionClock(True)
    microphones = CapturePath(session, "a")
    earphones = PlaybackPath(session, "a", card.sfreq, {"click": CLICK})
    if click_s:
        earphones.player.schedule("click", click_s)
    callback = Callback(
        card.sfreq, microphones, earphones, packets.append, clock, stated_latency_s=lambda: stated_s
    )
    said = np.resize(noise(card.sfreq) * (not click_s), (4 * card.sfreq, 1))
    played = np.full((len(said), 2), np.nan, dtype=np.float32)
    reused = np.empty((card.block, 1), dtype=np.float32)
    for frame, now_s in itertools.islice(card.callbacks(0), len(said) // card.block):
        reused[:] = said[frame : frame + card.block]
        callback.serve(
            CallbackBuffers(reused, played[frame : frame + card.block], *reported_s, False), now_s
        )
    due_s = np.array([card.time_of(at + card.block) for at in range(0, len(said), card.block)])
    frames_s = (due_s[:, None] + card.period_s * np.arange(card.block)).ravel()
    return SimpleNamespace(
        callback=callback,
        microphones=microphones,
        earphones=earphones,
        packets=packets,
        said=said[:, 0],
        played=played,
        captured_s=frames_s - CAPTURE_S,
        heard_s=frames_s + PLAY_S,
    )


@pytest.mark.parametrize(
    ("reported_s", "stated_s", "methods"),
    [
        ((CAPTURE_S, PLAY_S), (0.02, 0.02), ["host times", "host times"]),
        ((0.0, 0.0), (CAPTURE_S, PLAY_S), ["stated latency", "stated latency"]),
        ((-CAPTURE_S, PLAY_S), (CAPTURE_S, 0.02), ["stated latency", "host times"]),
    ],
    ids=["true times", "all times zero", "capture in the future"],
)
def test_timestamps_are_right_whatever_the_host_reports_and_the_method_is_named(
    reported_s, stated_s, methods
):
    run = duplex(Card(ppm=100, start_s=50), reported_s, stated_s)
    assert [latency.method for latency in run.callback.latency] == methods
    timestamps_s = np.array([packet.time_s for packet in run.packets])
    assert timestamps_s == pytest.approx(run.captured_s[::128][-len(timestamps_s) :], abs=50e-6)
    for queue, true_s in (
        (run.microphones.queue, run.captured_s),
        (run.earphones.queue, run.heard_s),
    ):
        (sound,) = queue.drain()
        times_s = sound.block.times_s
        assert len(times_s) > 3.4 * 48_000
        assert abs(times_s - true_s[-len(times_s) :]).max() < 50e-6


def test_a_block_is_never_timestamped_as_captured_after_its_callback():
    card = Card()
    run = duplex(card, reported_s=(-0.01, PLAY_S), stated_s=(0.0, 0.0))
    due_s = run.captured_s[::128][-len(run.packets) :] + CAPTURE_S
    ends_s = np.array([packet.time_s + card.block_s for packet in run.packets])
    assert (ends_s - due_s).max() < 50e-6


def test_what_is_recorded_and_sent_is_what_was_spoken_and_heard():
    run = duplex(Card())
    (spoken,) = run.microphones.queue.drain()
    (heard,) = run.earphones.queue.drain()
    frames = spoken.data.shape[1]
    assert np.array_equal(spoken.data[0], run.said[-frames:])
    assert np.array_equal(np.hstack([packet.audio for packet in run.packets]), spoken.data)
    assert [packet.first_frame for packet in run.packets] == list(range(0, frames, 128))
    assert np.array_equal(run.played[-frames:].T, heard.data[[0, 0]])
    assert not run.played[:-frames].any()
    # Sidetone on one card has no delay of ours.
    assert np.array_equal(run.played[-96_000:, 0], run.said[-96_000:])


def test_a_card_is_silent_and_sends_nothing_until_there_is_session_time():
    run = duplex(Card(), clock=SessionClock(is_reference=False))
    assert not run.played.any()
    assert run.packets == []


def test_a_stimulus_leaves_unlike_cards_on_unlike_clocks_within_a_tenth_of_a_millisecond():
    for card, offset_s in (Card(ppm=100), 0.0), (Card(44_100, 300, -100, start_s=700), -700.0):
        clock = SessionClock(is_reference=False)
        clock.correction = ClockCorrection(offset_s=offset_s)
        run = duplex(card, clock=clock, click_s=3.21)
        (frame,) = np.flatnonzero(run.played[:, 0])
        (onset,) = run.earphones.player.onsets
        assert run.heard_s[frame] + offset_s == pytest.approx(3.21, abs=50e-6)
        assert run.heard_s[frame] + offset_s == pytest.approx(onset.time_s, abs=50e-6)


def test_an_xrun_is_logged_and_breaks_the_recorded_sound():
    run = duplex(Card(xruns=((3.0, 0.005),)))
    (event,) = run.callback.events
    assert (event.what, event.subject) == ("jump", "capture and playback")
    assert event.value == pytest.approx(0.005, abs=50e-6)
    assert 3 < event.time_s < 3.32
    _, after = run.microphones.queue.drain()
    assert abs(after.block.times_s - run.captured_s[-after.data.shape[1] :]).max() < 50e-6


@pytest.mark.parametrize("ppm", [50, -50])
def test_two_cards_at_one_site_each_get_their_rate_and_sound_crosses_cleanly(ppm):
    # In 30 s one card gains more than a block on the other. The fixed delay is for other sites.
    cards = Card(ppm=ppm), Card(ppm=-ppm, start_s=0.001)
    settings = SIDETONE + "\ndelay_ms = 100"
    heard = converse(30, lambda sent_s, _: sent_s, *cards, settings=settings, to="a")
    rates = [1 / callback.card_clock.period_s for callback in heard.callbacks]
    assert rates == pytest.approx([48_000 + 0.048 * ppm, 48_000 - 0.048 * ppm], abs=0.048)
    assert [callback.directions for callback in heard.callbacks] == [["capture"], ["playback"]]
    assert not heard.damaged().any()
    assert heard.glitches() == []
    assert heard.delays() == pytest.approx(3 * 128 / 48 + 0.55, abs=0.1)


def test_each_input_reaches_its_own_outputs_and_each_voice_is_kept_apart():
    session = session_with("""
        [participants.p3]
        site = "a"
        microphone = 4
        earphones = 5
        [sites.a.outputs]
        booth = [3]
        [[audio.routes]]
        from = "p2"
        to = "booth"
        gain_db = -20
    """)
    microphones = CapturePath(session, "a")
    earphones = PlaybackPath(session, "a", 48_000, {})
    inputs = np.full((480, 4), [0.1, 0.5, 0.5, 0.2], dtype=np.float32)
    remote = np.full((1, 480), 0.04, dtype=np.float32)
    out = np.empty((480, 5), dtype=np.float32)
    for first in range(0, 48_000, 480):
        time_s = first / 48_000
        earphones.receive("b", Packet(1, first, 48_000, time_s, 1 / 48_000, remote), time_s + 0.01)
        own = microphones.capture(inputs.T, 48_000, time_s, 1 / 48_000).audio
        earphones.play(out, own, time_s + 0.01, time_s + 0.02, 1 / 48_000)
    assert out[-1] == pytest.approx([0.24, 0.24, 0.004, 0, 0.14], abs=1e-6)
    (sound,) = earphones.queue.drain()
    tracks = dict(zip(sound.tracks, sound.data, strict=True))
    assert tracks[Signal("heard", "p1", "p3")][-1] == pytest.approx(0.2)
    voices = tracks[Signal("heard", "p1", "p2")] + tracks[Signal("heard", "p1", "p3")]
    assert abs(voices - tracks[Signal("heard", "p1")]).max() < 1e-6


def test_a_capture_queue_joins_blocks_but_not_across_a_gap_or_a_change_of_rate():
    queue = CaptureQueue([Signal("spoken", "p1")])
    for sfreq, time_s in (1000, 0.0), (1000, 0.01), (1000, 0.021), (2000, 0.031):
        queue.add(sfreq, time_s, 1 / sfreq, np.zeros((1, 10)))
    pieces = [(sound.start_s, sound.data.shape[1]) for sound in queue.drain()]
    assert pieces == [(0.0, 20), (0.021, 10), (0.031, 10)]
    assert queue.drain() == []
