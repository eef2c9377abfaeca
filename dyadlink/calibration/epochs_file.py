"""Saves a participant's epochs of the tone test as a FIF file for MNE."""

from pathlib import Path

import mne
import numpy as np

from dyadlink.calibration.epochs import LOW_PASS_HZ, SFREQ, TIMES_S, ToneEpochs
from dyadlink.calibration.recording import CalibrationRecording
from dyadlink.recording.disk.paths import cannot_write
from dyadlink.recording.events import AmplifierEvent
from dyadlink.recording.streams import FORMAT_VERSION
from dyadlink.signals import to_info


def save_epochs(
    calibration: CalibrationRecording, participant: str, epochs: ToneEpochs, path: Path
) -> None:
    """Saves all epochs, also those with artifacts, which an analyst may rather repair than lose.

    An event's code is the place of its tone's site in the session file, counted from 1.
    """
    code_of = {site: code for code, site in enumerate(calibration.session.sites, 1)}
    event_id = {}
    for site, code in code_of.items():
        if site in epochs.origins:
            # Not the site's name: a slash, colon or semicolon in it would have a meaning to MNE.
            name = "local" if site == calibration.site else f"remote/site{code}"
            event_id[name] = code
    events = np.zeros((len(epochs.origins), 3), int)
    events[:, 0] = np.rint(epochs.onsets_s * SFREQ)
    events[:, 2] = [code_of[origin] for origin in epochs.origins]
    info = _make_info(calibration, participant, epochs)
    saved = mne.EpochsArray(
        epochs.data, info, events, TIMES_S[0], event_id, proj=False, verbose="error"
    )
    try:
        saved.save(path, verbose="error")
    except OSError as error:
        raise cannot_write(path, error) from None


def _make_info(calibration: CalibrationRecording, participant: str, epochs: ToneEpochs) -> mne.Info:
    """Describes the epochs' channels, by the amplifier's own measurement info if it gave one."""
    amplifier = calibration.session.participants[participant].amplifier
    recorded_info = None
    for _, event in calibration.recording.events(AmplifierEvent):
        if event.amplifier == amplifier:
            recorded_info = event.info()
    info = to_info(epochs.channels, SFREQ)
    if recorded_info is not None:
        picks = [recorded_info["ch_names"].index(name) for name in info["ch_names"]]
        info = mne.pick_info(recorded_info, picks, verbose="error")
    with info._unlock():
        info["sfreq"] = float(SFREQ)
        info["lowpass"] = min(LOW_PASS_HZ, info["lowpass"])
    info["description"] = f"dyadlink tone test, format_version {FORMAT_VERSION}"
    return info
