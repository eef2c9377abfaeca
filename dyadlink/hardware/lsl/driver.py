"""The `lsl` driver: a stream that the lab's own acquisition software publishes."""

import contextlib
import math
import threading
from collections import deque

import numpy as np
import pylsl
from pylsl.util import LostError
from pylsl.util import TimeoutError as LslTimeoutError

from dyadlink.config.amplifiers import LslAmplifier
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import Reading
from dyadlink.hardware.limits import check_limits
from dyadlink.hardware.lsl.description import read_channels
from dyadlink.hardware.lsl.identity import START_AGAIN, StreamIdentity
from dyadlink.hardware.lsl.mne_info import read_info
from dyadlink.hardware.lsl.resolve import (
    LslStream,
    as_toml,
    candidates,
    list_streams,
    stream_of,
    text_of,
)
from dyadlink.hardware.scaled_source import ScaledSource
from dyadlink.signals import Layout
from dyadlink.text import quote

# How long to search for the stream.
FIND_S = 10.0
# LSL first asks its known peers half a second into a search, so a twin can answer that late.
SEARCH_ROUND_S = 1.2
# A search asks the network about once a second. For a lost stream a new one begins this often, and
# is kept until it has asked the known peers too.
RECONNECT_EVERY_S = 0.1
N_RECONNECT_SEARCHES = 8
# How often a connected device checks which other streams there are.
SURVEY_EVERY_S = 0.5
CONNECT_S = 5.0
BUFFER_S = 60
# A poll takes up to a second's samples, so a backlog clears fifty times faster than it grew.
POLL_S = 1.0
# The formats whose values do not all fit float32.
WIDE_FORMATS = (pylsl.cf_double64, pylsl.cf_int32, pylsl.cf_int64)


class LslDevice(ScaledSource):
    """A connection to one LSL stream, as a `Device`.

    Setting `stop` ends the search for the stream with an `InterruptedError`. With the `identity` of
    an earlier connection, it accepts no other source than that one.
    """

    def __init__(
        self,
        settings: LslAmplifier,
        stop: threading.Event,
        identity: StreamIdentity | None = None,
    ) -> None:
        self._keys = settings.keys
        self._resolver: pylsl.ContinuousResolver | None = pylsl.ContinuousResolver()
        self._inlet: pylsl.StreamInlet | None = None
        # By uid, the inlets that gather samples until it is decided which stream is the lost one.
        self._early_inlets: dict[str, pylsl.StreamInlet] = {}
        self._surveyed_s = -math.inf
        self._received_s = -math.inf
        try:
            stream, stream_info = self._find(stop, identity)
            self.identity = identity or StreamIdentity(stream)
            self._inlet, xml = self._connect(stream, stream_info)
            channels, scales, remarks = read_channels(xml, stream.n_channels, stream.type)
            is_wide = stream_info.channel_format() in WIDE_FORMATS
            layout = Layout(stream.sfreq, channels, "float64" if is_wide else "float32")
            super().__init__(layout, read_info(xml, layout), scales, remarks)
        except BaseException:  # or the search would go on for as long as the error is kept
            self.close()
            raise
        self._early_inlets = {}
        self.identity.note_connected(stream)
        self._max_samples = max(1, round(POLL_S * stream.sfreq))
        self._twin_problem = (
            f"Another LSL stream looks the same as {quote(stream.name)}, so if this one is lost it "
            f"will not be reconnected. {START_AGAIN}"
        )

    def poll(self) -> Reading | None:
        """Returns the samples that have arrived, with the source's timestamps. It does not wait."""
        assert self._inlet is not None
        now_s = pylsl.local_clock()
        try:
            samples, times_s = self._inlet.pull_chunk(0.0, self._max_samples, as_numpy=True)
            correction_s = self._inlet.time_correction(CONNECT_S) if len(times_s) else 0.0
        except (LostError, LslTimeoutError):
            raise self._lost_error() from None
        if len(times_s):
            self._received_s = now_s
            self.identity.note_sample(min(now_s, times_s[-1] + correction_s))
        if now_s > self._surveyed_s + SURVEY_EVERY_S:
            self._survey(now_s)
        if not len(times_s):
            return None
        with np.errstate(over="ignore", invalid="ignore"):
            data = (samples.T * self.scales[:, None]).astype(self.layout.dtype)
        problems = (self._twin_problem,) if self.identity.has_twin else ()
        return Reading(data, np.array(times_s), correction_s, problems=problems)

    def close(self) -> None:
        # pylsl frees an inlet and a resolver when the last reference goes.
        self._inlet = None
        self._early_inlets = {}
        self._resolver = None

    def _visible_streams(self) -> dict[LslStream, pylsl.StreamInfo]:
        assert self._resolver is not None
        return {stream_of(info): info for info in self._resolver.results()}

    def _find(
        self, stop: threading.Event, identity: StreamIdentity | None
    ) -> tuple[LslStream, pylsl.StreamInfo]:
        visible = self._search_again(stop, identity) if identity else self._search(stop)
        found = candidates(list(visible), self._keys)
        if identity:
            if not found:
                raise self._lost_error()
            found = [identity.choose(found)]
        if not found:
            raise DyadlinkError(
                f"There is no LSL stream with {as_toml(self._keys)}. LSL finds "
                f"{list_streams(list(visible))}. Start the acquisition software, or correct the "
                "amplifier's table."
            )
        if len(found) > 1:
            raise DyadlinkError(
                f"{len(found)} LSL streams have {as_toml(self._keys)}. Put the keys of one in the "
                f"amplifier's table: {list_streams(found)}."
            )
        return found[0], visible[found[0]]

    def _search(self, stop: threading.Event) -> dict[LslStream, pylsl.StreamInfo]:
        """Returns every visible stream, as soon as one fits the keys or else after `FIND_S`."""
        for _ in range(max(1, round(FIND_S / SEARCH_ROUND_S))):
            if stop.wait(SEARCH_ROUND_S):
                raise InterruptedError
            visible = self._visible_streams()
            if candidates(list(visible), self._keys):
                break
        return visible

    def _search_again(
        self, stop: threading.Event, identity: StreamIdentity
    ) -> dict[LslStream, pylsl.StreamInfo]:
        """As `_search`, but subscribes at once to any stream that may be the lost one.

        An outlet keeps no sample for an inlet that comes later.
        """
        searches: deque[pylsl.ContinuousResolver] = deque(maxlen=N_RECONNECT_SEARCHES)
        visible: dict[LslStream, pylsl.StreamInfo] = {}
        was_found = False
        started_s = pylsl.local_clock()
        while True:
            searches.append(pylsl.ContinuousResolver())
            if stop.wait(RECONNECT_EVERY_S):
                raise InterruptedError
            visible |= {stream_of(info): info for search in searches for info in search.results()}
            found = candidates(list(visible), self._keys)
            for stream in found:
                if stream.uid not in self._early_inlets and not identity.objection(stream):
                    self._subscribe(stream, visible[stream])
            searched_s = pylsl.local_clock() - started_s
            # One more step after the first answer lets a twin answer the same query.
            if searched_s > (SEARCH_ROUND_S if was_found else FIND_S):
                return visible
            was_found = bool(found)

    def _subscribe(self, stream: LslStream, stream_info: pylsl.StreamInfo) -> None:
        """Starts to gather a stream's samples and to measure its clock, and waits for neither."""
        inlet = _new_inlet(stream, stream_info)
        self._early_inlets[stream.uid] = inlet
        for start in (inlet.open_stream, inlet.time_correction):
            with contextlib.suppress(LostError, LslTimeoutError):  # `_connect` waits, and reports
                start(0.0)

    def _connect(
        self, stream: LslStream, stream_info: pylsl.StreamInfo
    ) -> tuple[pylsl.StreamInlet, str]:
        """Returns an open inlet, and the stream's full description as XML."""
        name = quote(stream.name)
        if not stream.is_regular:
            content = "text" if stream.is_text else "events, or samples with no declared rate"
            others = list_streams(list(self._visible_streams()))
            raise DyadlinkError(
                f"The LSL stream {name} carries {content}, but an amplifier sends numbers at a "
                f"regular rate. Choose another of: {others}."
            )
        inlet = self._early_inlets.get(stream.uid) or _new_inlet(stream, stream_info)
        try:
            xml = text_of(inlet.info(CONNECT_S).as_xml)
            created_s = stream_info.created_at() + inlet.time_correction(CONNECT_S)
            if objection := self.identity.objection(stream, created_s):
                raise DyadlinkError(objection)
            inlet.open_stream(CONNECT_S)
        except (LostError, LslTimeoutError):
            raise DyadlinkError(
                f"The LSL stream {name} on {stream.host} does not answer. Let TCP and UDP ports "
                "16571 to 16603 through that computer's firewall."
            ) from None
        return inlet, xml

    def _survey(self, now_s: float) -> None:
        """Watches for a twin of the stream, and for its replacement by another."""
        self._surveyed_s = now_s
        visible = list(self._visible_streams())
        fitting = candidates(visible, self._keys)
        self.identity.note_visible(fitting, now_s)
        # A computer that lost its power never closes the connection.
        is_silent = now_s > self._received_s + CONNECT_S
        if is_silent and fitting and self.identity.stream not in visible:
            raise self._lost_error()

    def _lost_error(self) -> DyadlinkError:
        return DyadlinkError(
            f"The LSL stream with {as_toml(self._keys)} has gone. Start the acquisition software "
            "again; it is reconnected as soon as it is back."
        )


def _new_inlet(stream: LslStream, stream_info: pylsl.StreamInfo) -> pylsl.StreamInlet:
    check_limits(stream.n_channels, stream.sfreq)
    # LSL's own recovery would hide a gap, and would accept other channels under this name.
    return pylsl.StreamInlet(stream_info, BUFFER_S, recover=False)
