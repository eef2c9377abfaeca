"""The `lsl` driver: a stream that the lab's own software publishes."""

import math
import threading

import numpy as np
import pylsl
from pylsl.util import LostError
from pylsl.util import TimeoutError as LslTimeoutError

from dyadlink.config import amplifiers
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import Reading
from dyadlink.hardware.limits import check_limits
from dyadlink.hardware.lsl.description import read_channels
from dyadlink.hardware.lsl.identity import START_AGAIN, Identity
from dyadlink.hardware.lsl.mne_info import read_info
from dyadlink.hardware.lsl.resolve import (
    LslStream,
    as_toml,
    candidates,
    listing,
    stream_of,
    text_of,
)
from dyadlink.signals import Layout
from dyadlink.text import quote

FIND_S = 10.0
# LSL first asks its known peers half a second into a search, so a twin can answer that late.
SEARCH_ROUND_S = 1.2
LOOK_EVERY_S = 0.5
CONNECT_S = 5.0
BUFFER_S = 60
# A poll takes up to a second's samples, so a backlog clears fifty times faster than it grew.
POLL_S = 1.0
WIDE_FORMATS = (pylsl.cf_double64, pylsl.cf_int32, pylsl.cf_int64)


class LslDevice:
    """Setting `stop` ends the search for the stream with an `InterruptedError`.

    With the `identity` of an earlier connection, it takes no other source than that one.
    """

    def __init__(
        self,
        settings: amplifiers.LslAmplifier,
        stop: threading.Event,
        identity: Identity | None = None,
    ) -> None:
        self._keys = settings.keys
        self._resolver: pylsl.ContinuousResolver | None = pylsl.ContinuousResolver()
        self._inlet: pylsl.StreamInlet | None = None
        self._looked_s = -math.inf
        self._heard_s = -math.inf
        try:
            stream, found = self._find(stop, identity)
            self.identity = identity or Identity(stream)
            self._connect(stream, found)
        except BaseException:  # or the search would go on for as long as the error is kept
            self.close()
            raise

    def poll(self) -> Reading | None:
        assert self._inlet is not None
        now_s = pylsl.local_clock()
        try:
            samples, stamps = self._inlet.pull_chunk(0.0, self._most, as_numpy=True)
            correction_s = self._inlet.time_correction(CONNECT_S) if len(stamps) else 0.0
        except (LostError, LslTimeoutError):
            raise self._gone() from None
        if len(stamps):
            self._heard_s = now_s
            self.identity.heard(min(now_s, stamps[-1] + correction_s))
        if now_s > self._looked_s + LOOK_EVERY_S:
            self._look_around(now_s)
        if not len(stamps):
            return None
        with np.errstate(over="ignore", invalid="ignore"):
            data = (samples.T * self.scales[:, None]).astype(self.layout.dtype)
        problems = self._twin_problem if self.identity.has_twin else ()
        return Reading(data, np.array(stamps), correction_s, problems=problems)

    def close(self) -> None:
        self._inlet = None
        self._resolver = None

    def _visible(self) -> dict[LslStream, pylsl.StreamInfo]:
        assert self._resolver is not None
        return {stream_of(info): info for info in self._resolver.results()}

    def _find(
        self, stop: threading.Event, identity: Identity | None
    ) -> tuple[LslStream, pylsl.StreamInfo]:
        for _ in range(max(1, round(FIND_S / SEARCH_ROUND_S))):
            if stop.wait(SEARCH_ROUND_S):
                raise InterruptedError
            visible = self._visible()
            if found := candidates(list(visible), self._keys):
                break
        else:
            if identity:
                raise self._gone()
            raise DyadlinkError(
                f"There is no LSL stream with {as_toml(self._keys)}. LSL finds "
                f"{listing(list(visible))}. Start the amplifier's program, or correct its table."
            )
        if identity:
            same = [stream for stream in found if stream.uid == identity.stream.uid]
            able = same or [stream for stream in found if not identity.objection(stream)]
            identity.has_twin |= len(able) > 1
            found = (able or found)[:1]
        if len(found) > 1:
            raise DyadlinkError(
                f"{len(found)} LSL streams have {as_toml(self._keys)}. Put the keys of one in its "
                f"table: {listing(found)}."
            )
        return found[0], visible[found[0]]

    def _connect(self, stream: LslStream, found: pylsl.StreamInfo) -> None:
        name = quote(stream.name)
        if not stream.is_regular:
            held = "text" if stream.is_text else "events, or samples with no declared rate"
            raise DyadlinkError(
                f"The LSL stream {name} carries {held}, but an amplifier sends numbers at a "
                f"regular rate. Choose another of: {listing(list(self._visible()))}."
            )
        check_limits(stream.n_channels, stream.sfreq)
        # LSL's own recovery would hide a gap, and would accept other channels under this name.
        inlet = pylsl.StreamInlet(found, BUFFER_S, recover=False)
        try:
            xml = text_of(inlet.info(CONNECT_S).as_xml)
            created_s = found.created_at() + inlet.time_correction(CONNECT_S)
            if objection := self.identity.objection(stream, created_s):
                raise DyadlinkError(objection)
            inlet.open_stream(CONNECT_S)
        except (LostError, LslTimeoutError):
            raise DyadlinkError(
                f"The LSL stream {name} on {stream.host} does not answer. Let TCP and UDP ports "
                "16571 to 16603 through that computer's firewall."
            ) from None
        channels, self.scales, self.remarks = read_channels(xml, stream.n_channels, stream.type)
        is_wide = found.channel_format() in WIDE_FORMATS
        self.layout = Layout(stream.sfreq, channels, "float64" if is_wide else "float32")
        self.info = read_info(xml, self.layout)
        self._inlet = inlet
        self._most = max(1, round(POLL_S * stream.sfreq))
        self._twin_problem = (
            f"Another LSL stream looks the same as {name}, so if this one is lost it will not be "
            f"taken up again. {START_AGAIN}",
        )
        self.identity.follow(stream)

    def _look_around(self, now_s: float) -> None:
        self._looked_s, visible = now_s, list(self._visible())
        fitting = candidates(visible, self._keys)
        self.identity.saw(fitting, now_s)
        # A computer that lost its power never closes the connection.
        is_silent = now_s > self._heard_s + CONNECT_S
        if is_silent and fitting and self.identity.stream not in visible:
            raise self._gone()

    def _gone(self) -> DyadlinkError:
        return DyadlinkError(
            f"The LSL stream with {as_toml(self._keys)} has gone. Start its program again; it is "
            "taken up as soon as it is back."
        )
