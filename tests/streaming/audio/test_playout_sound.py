"""What the resampler and the concealment do to the sound itself."""

import numpy as np
import pytest
import soundfile
import soxr

from dyadlink.streaming.audio.packet import Packet
from dyadlink.streaming.audio.playout import PlayoutBuffer
from dyadlink.streaming.audio.ring_buffer import RING, ResamplingRingBuffer

SFREQ = 48_000
BLOCK = 128
DELAY_BLOCKS = 4


def ratio_db(wanted, error):
    return 10 * np.log10(np.sum(wanted**2) / np.sum(error**2))


def resampled_tone(tone_hz, sfreq, out_sfreq, speed=1.0001):
    """What is read across the ring's seam, 100 ppm off the nominal rate, and the true tone."""
    ring = ResamplingRingBuffer(1, sfreq, out_sfreq)
    first = RING - 5000
    ring.write(first, np.sin(2 * np.pi * tone_hz / sfreq * np.arange(24_000))[None])
    step = sfreq / out_sfreq * speed
    positions = 3000.3 + step * np.arange(8192)
    read = np.hstack([ring.read(first + at, step, 128)[0] for at in positions[::128]])
    return read, np.sin(2 * np.pi * tone_hz / sfreq * positions)


@pytest.mark.parametrize(
    ("sfreq", "out_sfreq", "tone_hz", "least_db"),
    [
        (48_000, 48_000, 300, 70),
        (48_000, 48_000, 4000, 68),
        (48_000, 48_000, 19_000, 55),
        (44_100, 48_000, 4000, 68),
        (48_000, 44_100, 4000, 68),
        (96_000, 48_000, 4000, 68),
        (48_000, 96_000, 4000, 68),
        (16_000, 48_000, 4000, 60),
    ],
)
def test_resampling_errors_lie_far_under_the_tone(sfreq, out_sfreq, tone_hz, least_db):
    read, true = resampled_tone(tone_hz, sfreq, out_sfreq)
    assert ratio_db(true, read - true) > least_db


@pytest.mark.parametrize("speed", [0.999, 1.001])
def test_they_still_do_while_the_delay_is_slewed_at_its_fastest(speed):
    read, true = resampled_tone(4000, SFREQ, SFREQ, speed)
    assert ratio_db(true, read - true) > 60


def test_what_is_too_high_for_the_card_does_not_fold_back():
    read, true = resampled_tone(30_000, 96_000, 48_000)
    assert ratio_db(true, read) > 65


def test_frames_skipped_across_the_seam_are_never_played_from_the_last_lap():
    ring = ResamplingRingBuffer(1, SFREQ, SFREQ)
    ring.write(0, np.ones((1, RING - 100)))
    ring.write(RING + 100, np.ones((1, 100)))
    for missing in (RING - 50, RING + 50):
        assert ring.read(missing, 1.0, 1) is None
    for present in (RING - 120, RING + 120):
        assert ring.read(present, 1.0, 1) == pytest.approx(1)


def play(sound, lost=()):
    """What is heard, moved back by the delay, when the blocks with these numbers never come."""
    playout = None
    played = []
    for number, block in enumerate(sound[: len(sound) // BLOCK * BLOCK].reshape(-1, 1, BLOCK)):
        time_s = number * BLOCK / SFREQ
        packet = Packet(1, number * BLOCK, SFREQ, time_s, 1 / SFREQ, block)
        playout = playout or PlayoutBuffer(packet, SFREQ, DELAY_BLOCKS * BLOCK / SFREQ)
        if number not in lost:
            playout.add(packet, time_s)
        played.append(playout.render(time_s, time_s, BLOCK, 1 / SFREQ)[0])
    return np.concatenate(played[DELAY_BLOCKS:])


@pytest.fixture(params=["reader-female", "reader-male"])
def speech(request, data):
    sound, sfreq = soundfile.read(data / "speech" / f"{request.param}.flac", dtype="float32")
    return soxr.resample(sound[: 10 * sfreq], sfreq, SFREQ)


def test_real_speech_comes_through_with_errors_60_db_down(speech):
    heard = play(speech)[SFREQ:]
    said = speech[SFREQ:][: len(heard)]
    assert ratio_db(said, heard - said) > 60


def test_concealment_is_nearer_to_real_speech_than_silence_and_has_no_clicks(speech):
    lost = range(400, 3700, 25)
    heard = play(speech, set(lost))
    # The resampler's half width widens each dropout by a block on either side.
    dropouts = (np.array(lost)[:, None] - 1) * BLOCK + np.arange(3 * BLOCK)
    assert ratio_db(speech[dropouts], heard[dropouts] - speech[dropouts]) > 2

    def steps_at_the_ends(sound):
        ends = np.concatenate((dropouts[:, 0], dropouts[:, -1] + 1))
        return np.sqrt(np.mean((sound[ends] - sound[ends - 1]) ** 2))

    silenced = speech.copy()
    silenced[dropouts] = 0
    assert steps_at_the_ends(heard) < 1.5 * steps_at_the_ends(speech)
    assert steps_at_the_ends(heard) < 0.5 * steps_at_the_ends(silenced)


@pytest.mark.parametrize("pitch_hz", [70, 113, 220])
@pytest.mark.parametrize("blocks", [1, 9, 40, 300])
def test_a_dropout_soon_after_another_has_no_click(pitch_hz, blocks):
    tone = np.sin(2 * np.pi * pitch_hz / SFREQ * np.arange(2 * SFREQ)).astype(np.float32)
    again = 200 + blocks + 4
    heard = play(tone, {*range(200, 200 + blocks), *range(again, again + 6)})
    # The tone's own steepest step, and a swing from peak to peak over the 2 ms of a crossfade.
    assert abs(np.diff(heard)).max() < 2 * np.pi * pitch_hz / SFREQ + 2 / 96


def test_a_long_dropout_falls_silent_within_50_ms():
    tone = np.sin(2 * np.pi * 150 / SFREQ * np.arange(SFREQ)).astype(np.float32)
    heard = play(tone, set(range(200, 300)))[200 * BLOCK : 299 * BLOCK]
    assert abs(heard[:480]).max() > 0.9
    assert not heard[2400:].any()


def test_whole_frames_come_out_bit_for_bit_once_a_packet_that_was_overtaken_is_there():
    sound = np.random.default_rng(0).normal(size=(1, 384)).astype(np.float32)
    ring = ResamplingRingBuffer(1, SFREQ, SFREQ)
    for first in (0, 256):
        ring.write(first, sound[:, first : first + 128])
    assert ring.read(64, 1.0, 320) is None
    ring.write(128, sound[:, 128:256])
    assert (ring.read(64, 1.0, 320) == sound[:, 64:]).all()
    assert ring.read(65, 1.0, 320) is None


def test_a_voice_can_be_read_between_frames_up_to_the_newest():
    def tone(frames):
        return np.sin(2 * np.pi * 1000 / SFREQ * frames)[None]

    for stop in range(1000, 1048):
        ring = ResamplingRingBuffer(1, SFREQ, SFREQ)
        ring.write(0, tone(np.arange(stop)))
        positions = stop - 128.5 + np.arange(128)
        assert abs(ring.read(positions[0], 1.0, 128) - tone(positions)).max() < 0.002
