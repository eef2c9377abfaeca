"""One site's recording of a calibration, with the plan that it followed."""

from functools import cached_property

import numpy as np

from dyadlink.calibration.plan import CalibrationPlan
from dyadlink.config import Session
from dyadlink.recording.audio.reader import RecordedSound
from dyadlink.recording.reader import SiteRecording
from dyadlink.signals import Floats


class CalibrationRecording:
    """`session` is the rewired one. Like the plan, `at_s` counts from the session's start."""

    def __init__(self, recording: SiteRecording, session: Session, plan: CalibrationPlan) -> None:
        self.recording = recording
        self.session = session
        self.plan = plan
        recording.session = session
        self.site = recording.site
        self.start_s = recording.started.start_s
        self.length_s = recording.stop_s - self.start_s

    @cached_property
    def sounds(self) -> dict[str, RecordedSound]:
        return self.recording.sounds()

    def at_s(self, local_s: Floats) -> Floats:
        return self.recording.to_session(local_s) - self.start_s

    def local_s(self, at_s: float) -> float:
        local_s, offsets_s = self.recording.offsets
        session_s = self.start_s + at_s
        return session_s - float(np.interp(session_s, local_s + offsets_s, offsets_s))

    def numbers(self, stream_type: str, name: str, n_channels: int) -> Floats:
        """(channels, samples) of a stream of measurements, which may have had none."""
        number = self.recording.find(stream_type, name)
        return np.empty((n_channels, 0)) if number is None else self.recording.samples(number).data
