"""One site's recording of a calibration, with the plan that it followed."""

from functools import cached_property

import numpy as np

from dyadlink.calibration.plan import CalibrationPlan
from dyadlink.config import Session
from dyadlink.recording.audio.reader import RecordedSound
from dyadlink.recording.reader import SiteRecording
from dyadlink.signals import Floats


class CalibrationRecording:
    """A recording, its plan, and the conversion between the times of the two.

    The recording's times are local, and the plan's count from the session's start. `session` is the
    one that ran, from `wiring.rewire`.
    """

    def __init__(self, recording: SiteRecording, session: Session, plan: CalibrationPlan) -> None:
        self.session = session
        self.plan = plan
        # The recording holds the lab's session file, whose known delays did not apply in this run.
        self.recording = recording.with_session(session)
        self.site = recording.site
        self.start_s = recording.started.start_s  # in session time
        self.length_s = recording.stop_s - self.start_s

    @cached_property
    def sounds(self) -> dict[str, RecordedSound]:
        """The recorded audio tracks, by name."""
        return self.recording.sounds()

    def since_start_s(self, local_s: Floats) -> Floats:
        """Converts local times to seconds from the session's start."""
        return self.recording.to_session(local_s) - self.start_s

    def local_s(self, since_start_s: float) -> float:
        """Converts seconds from the session's start to a local time."""
        local_s, offsets_s = self.recording.offsets
        session_s = self.start_s + since_start_s
        return session_s - float(np.interp(session_s, local_s + offsets_s, offsets_s))

    def numbers(self, stream_type: str, name: str, n_channels: int) -> Floats:
        """Returns a recorded stream as (channels, samples). One that is absent has no samples."""
        stream = self.recording.find(stream_type, name)
        if stream is None:
            return np.empty((n_channels, 0))
        return self.recording.samples(stream).data
