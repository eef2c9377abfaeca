"""Turns and microphones that contradict each other are told, and crosstalk is not."""

import numpy as np
import pytest
import soundfile

from dyadlink.analysis_offline.sources.listed import ListedSession
from dyadlink.analysis_offline.sources.table import ParticipantEntry
from rig.vendor_files import SFREQ, brainvision, ramp

AUDIO_SFREQ = 1000
TURN_S = 5


def opened(folder, gains, channels, by):
    """A speaks, and then B. `gains` is (microphones, speakers)."""
    noise = np.random.default_rng(0).normal(0, 0.1, 2 * TURN_S * AUDIO_SFREQ)
    audio = np.repeat(gains, TURN_S * AUDIO_SFREQ, axis=1) * noise
    soundfile.write(folder / "talk.wav", audio.T, AUDIO_SFREQ)
    lines = [
        f"SPEAKER talk 1 {index * TURN_S} {TURN_S} <NA> <NA> {name} <NA> <NA>\n"
        for index, name in enumerate("AB")
    ]
    (folder / "talk.rttm").write_text("".join(lines))
    markers = ["Stimulus,S  1,1,1,0", f"Stimulus,S  2,{TURN_S * SFREQ + 1},1,0"]
    entries = []
    for name, code, channel in zip("AB", "12", channels, strict=True):
        brain = brainvision(folder, name, ramp(2 * TURN_S * SFREQ), markers)
        turns = {"turns": folder / "talk.rttm"} if by == "labels" else {"turn_marker": (code,)}
        sound = {"sound": folder / "talk.wav", "sound_channel": channel}
        entries.append(ParticipantEntry(name, brain, **sound, **turns))
    return ListedSession("d", tuple(entries)).open(SFREQ)


APART = [[1, 0], [0, 1]]
# B is so loud that A's microphone hears B better than A.
ON_A_TABLE = [[0.2, 0.5], [0.1, 1]]


@pytest.mark.parametrize("by", ["labels", "markers"])
@pytest.mark.parametrize(
    ("gains", "channels", "said"),
    [
        (APART, (1, 2), None),
        (ON_A_TABLE, (1, 2), None),
        (ON_A_TABLE, (1, 1), None),
        (APART, (2, 1), "swapped"),
        (ON_A_TABLE, (2, 1), "swapped"),
        (APART, (1, 1), "The microphone of B is"),
    ],
)
def test_a_microphone_must_be_loud_in_its_owners_turns(tmp_path, by, gains, channels, said):
    warnings = opened(tmp_path, gains, channels, by).warnings
    assert [said in text for text in warnings if said] == [True] * len(warnings)
    assert len(warnings) == bool(said)


@pytest.mark.parametrize(("channels", "n_said"), [((None, None), 2), ((1, 2), 0)])
def test_a_voice_that_is_the_mean_of_channels_is_said_to_be(tmp_path, channels, n_said):
    dyad = opened(tmp_path, APART, channels, "labels")
    assert sum("mean of the 2 channels" in text for text in dyad.descriptions) == n_said
    assert dyad.warnings == []
