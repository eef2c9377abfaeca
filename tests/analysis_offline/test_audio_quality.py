"""The audio that a study's table lists is assessed, and edited audio is not taken for broken."""

import mne
import numpy as np
import pytest
import soundfile

from dyadlink.analysis_offline.sources.listed import ListedSession
from dyadlink.analysis_offline.sources.table import ParticipantEntry
from rig.studies import assessed

SECONDS = 24
RATE = 2000
DROPOUTS = [(1, 5), (6, 10), (11, 15), (16, 20)]


def session(folder, change, **columns):
    """A and B each have a channel of noise, which `change` alters in place."""
    rng = np.random.default_rng(0)
    audio = rng.normal(0, 0.05, (2, SECONDS, RATE))
    change(audio)
    soundfile.write(folder / "talk.wav", audio.reshape(2, -1).T, RATE, "FLOAT")
    entries = []
    for channel, name in enumerate("AB", start=1):
        eeg = rng.normal(0, 1e-5, (1, 100 * SECONDS))
        raw = mne.io.RawArray(eeg, mne.create_info(["Cz"], 100, "eeg"), verbose="error")
        raw.save(brain := folder / f"{name}_raw.fif", verbose="error")
        sound = {"sound": folder / "talk.wav", "sound_channel": channel}
        entries.append(ParticipantEntry(name, brain, **sound, **columns))
    return assessed(ListedSession("d", tuple(entries)))


def silence(*spans):
    def change(audio):
        for channel, start_s, stop_s in spans:
            audio[channel, start_s:stop_s] = 0

    return change


def gate(audio):
    """It closes once the voice has faded."""
    audio[:, ::2, -RATE // 10 :] *= 0.02
    audio[0, 1::2] = 0


def clip(audio):
    audio[0, 4:7] = np.clip(30 * audio[0, 4:7], -1, 1)


def amplify(audio):
    audio *= 100


def copy(audio):
    audio[1] = audio[0]


@pytest.mark.parametrize(
    ("change", "spans", "unusable"),
    [
        (silence((0, 16, 24)), [(16, 24)], ""),
        (silence((0, 0, 24)), [(0, 24)], "A"),
        (clip, [(4, 7)], ""),
        (copy, [(0, 24)], "AB"),
        (silence((0, 0, 7), (0, 12, 22)), [], ""),
        (silence((0, 0, 12), (1, 12, 24)), [], ""),
        (amplify, [], ""),
        (silence(*((0, *span) for span in DROPOUTS)), DROPOUTS, "A"),
        (gate, [], ""),
    ],
    ids=[
        "dies",
        "dead",
        "clipped",
        "dual mono",
        "gated",
        "both gated",
        "loud floats",
        "dropouts",
        "a quick gate",
    ],
)
def test_what_is_bad_in_a_voice_is_left_out_for_the_listener_too(tmp_path, change, spans, unusable):
    dyad = session(tmp_path, change)
    (heard,) = dyad.participants["B"].heard
    assert heard.bad_spans == spans
    assert bool(dyad.warnings) == bool(spans)
    assert "".join(name for name, one in dyad.participants.items() if one.unusable) == unusable


def test_a_voice_that_never_speaks_beside_one_that_does_is_warned_of(tmp_path):
    def speak(audio):
        audio[0, :, : RATE // 2] *= 0.05

    (finding,) = session(tmp_path, speak).assessment.problems
    assert (finding.code, finding.participant) == ("no_speech", "B")


def test_one_microphone_in_two_channels_will_do_if_labels_say_who_speaks(tmp_path):
    (turns := tmp_path / "talk.rttm").write_text(
        "SPEAKER talk 1 1 9 <NA> <NA> A <NA> <NA>\nSPEAKER talk 1 12 9 <NA> <NA> B <NA> <NA>\n"
    )
    assert not session(tmp_path, copy, turns=turns).warnings
