"""A session of one person who listens to a story, with real EEG."""

from rig.commands import run_dyadlink
from rig.lab import read_summary

PARTICIPANTS = """
[participants]
reader = { site = "a" }
listener = { site = "b", amplifier = "eeg" }
"""


def story(lab, data, eeg):
    microphone = f"audio = {{ file = '{data / 'story/story.flac'}' }}"
    return lab.session(
        microphone, f"amplifiers.eeg = {{ driver = 'file', path = '{eeg}' }}", PARTICIPANTS
    )


def replay(lab, session, *options):
    run_dyadlink("replay", session, "--output", lab.folder, *options)
    return read_summary(lab.folder / "results")["trf"]["listener"]["always"]
