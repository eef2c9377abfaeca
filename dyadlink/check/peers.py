"""Checks the keys, and that the other sites answer with our settings and a usable clock."""

import socket
import threading
from collections.abc import Iterator
from pathlib import Path

from dyadlink.check.findings import CheckFinding
from dyadlink.config import Session, agreed_settings, differences
from dyadlink.config.relay import ListeningEnd
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Notices
from dyadlink.runtime.clock import now
from dyadlink.site.lifecycle.hello import COMMAND, make_hello
from dyadlink.streaming.codec import PROTOCOL_VERSION
from dyadlink.streaming.messages import Hello
from dyadlink.streaming.probe_client import CHECK, ProbeClient, ProbeResult
from dyadlink.streaming.transport.keys import KeyPair, listed_keys, read_keys
from dyadlink.text import dotted

CONNECT_S = 2.0
# Another site chooses the differences, so a finding limits how much of them it shows.
MAX_DIFFERENCES = 10
MAX_DIFFERENCES_CHARS = 2000
PHASES_IN_WORDS = {
    "opening": "is waiting to start",
    "ready": "is waiting to start",
    "running": "is in a session",
    "ended": "is ending its session",
}


class PeersCheck:
    """The check of the keys and of the link to each other site.

    Once `findings` has been run, `answers` holds what each site said.
    """

    def __init__(
        self, session: Session, site: str, key: Path | None, wait_s: float, stop: threading.Event
    ) -> None:
        self._session = session
        self._site = site
        self._key = key
        self._wait_s = wait_s
        self._stop = stop
        self.answers: dict[str, ProbeResult] = {}

    def findings(self) -> Iterator[CheckFinding]:
        """Checks the keys and, if they are right, connects to the other sites."""
        listed = None
        keys = None
        try:
            listed = listed_keys(self._session)
        except DyadlinkError as error:
            yield CheckFinding("failed", "keys", str(error))
        try:
            keys = read_keys(self._key) if self._key else None
        except DyadlinkError as error:
            yield CheckFinding("failed", "keys", str(error))
        if keys and listed and keys.public == listed[self._site]:
            yield CheckFinding(
                "ok", "keys", f"{self._key} holds the key that is listed for this site."
            )
            yield from self._probe_sites(keys)
        elif keys and listed:
            yield CheckFinding(
                "failed",
                "keys",
                f"{self._key} is not this site's key. Give --key the file made for {self._site}, "
                f'or set {dotted("sites", self._site, "public_key")} = "{keys.public}" in the '
                "session file at every site.",
            )
        if self._session.peers(self._site) and not self.answers:
            remedy = "Put the keys right" if self._key else "Give --key"
            yield CheckFinding("skipped", "link", f"{remedy} to have the other sites contacted.")
        elif self._key is None:
            yield CheckFinding("skipped", "keys", "Give --key to have this site's key file tested.")

    def _probe_sites(self, keys: KeyPair) -> Iterator[CheckFinding]:
        session = self._session
        notices = Notices(self._site)
        try:
            hello = make_hello(session, self._site, CHECK, [], {})
            has_all_settings = True
        except DyadlinkError:  # a file is missing, which is a finding of its own
            hello = Hello(CHECK, agreed_settings(session), [], False, None)
            has_all_settings = False
        client = ProbeClient(session, self._site, keys, hello, notices)
        client.run(self._wait_s, self._stop)
        if self._stop.is_set():
            return
        self.answers = client.results
        if client.port_error:
            yield CheckFinding("failed", "link", str(client.port_error))
        # When every site has admitted us, a refused key was a stranger's.
        is_admitted = all(answer.is_reached for answer in self.answers.values())
        refusals = dict.fromkeys(notice.message for notice in notices.drain() if notice.is_problem)
        for text in refusals:
            yield CheckFinding("warning" if is_admitted else "failed", "keys", text)
        for name, answer in self.answers.items():
            if answer.is_reached:
                yield from self._evaluate_site(
                    name, answer, hello.settings, has_all_settings, bool(client.port_error)
                )
            elif refusals and len(self.answers) == 1:
                yield CheckFinding(
                    "skipped", f"site {name}", "Put the keys right to have it asked."
                )
            else:
                yield CheckFinding("failed", f"site {name}", self._why_unreached(name))

    def _evaluate_site(
        self,
        name: str,
        answer: ProbeResult,
        ours: dict[str, str],
        has_all_settings: bool,
        are_our_ports_taken: bool,
    ) -> Iterator[CheckFinding]:
        """Checks a site that was reached: its protocol version, settings, audio port and clock."""
        subject = f"site {name}"
        remedy = "Install the same dyadlink at both."
        if answer.other_protocol:
            text = f"It speaks protocol {answer.other_protocol}, and this site {PROTOCOL_VERSION}."
            yield CheckFinding("failed", subject, f"{text} {remedy}")
            return
        if answer.state is None:
            yield CheckFinding("failed", subject, f"It lets us in, but does not answer. {remedy}")
            return

        if answer.hello is None:
            text = "It is still opening its devices. Check again, to have the settings compared."
            yield CheckFinding("warning", subject, text)
        elif different := _different_settings(ours, answer.hello.settings, has_all_settings):
            shown = "; ".join(different[:MAX_DIFFERENCES])[:MAX_DIFFERENCES_CHARS]
            yield CheckFinding(
                "failed",
                subject,
                f"Its session differs from ours: {shown}. Use the same session file and stimuli "
                "at every site.",
            )
        elif answer.is_a_check:
            yield CheckFinding("ok", subject, "It is running its own check, with our settings.")
        else:
            phase = PHASES_IN_WORDS[answer.state.phase]
            yield CheckFinding("ok", subject, f"It {phase}, with our settings.")

        if not (answer.is_audio_reached or are_our_ports_taken):
            listener, _, address = self._listener(name)
            yield CheckFinding(
                "failed",
                subject,
                f"The audio port does not connect. Let TCP port {address.port + 1} through to "
                f"{listener}, as {address.port} is.",
            )
        yield self._evaluate_clock(name, answer)

    def _evaluate_clock(self, name: str, answer: ProbeResult) -> CheckFinding:
        subject = f"clock of {name}"
        limit_ms = self._session.calibration.limits.clock_bound_ms
        if (estimate := answer.clock.estimate(now())) is None:
            text = "Too few probes were answered. Check for an overloaded network, and try again."
            return CheckFinding("failed", subject, text)
        text = (
            f"Known to within {estimate.bound_s * 1000:.2f} ms, over a round trip of "
            f"{estimate.round_trip_s * 1000:.2f} ms."
        )
        if limit_ms is None or estimate.bound_s * 1000 <= limit_ms:
            return CheckFinding("ok", subject, text)
        return CheckFinding(
            "failed",
            subject,
            f"{text} The limit is {limit_ms:g} ms: use a wired network and no VPN, or raise "
            "calibration.limits.clock_bound_ms.",
        )

    def _listener(self, name: str) -> ListeningEnd:
        listener = self._session.listener(self._site, name)
        assert listener is not None
        return listener

    def _why_unreached(self, name: str) -> str:
        """The likeliest cause, with its remedy. It tries a plain TCP connection to find it."""
        listener = self._listener(name)
        address = listener.address
        start_site = (
            f"Have {name} start `dyadlink check` or `run` meanwhile (--wait gives it longer)"
        )
        ports = f"TCP ports {address.port} and {address.port + 1}"
        if listener.table == ("sites", self._site):
            return (
                f"It did not connect within {self._wait_s:g} s. {start_site}. If it did, let "
                f"{ports} through to this computer, and check that {address.host} is its address."
            )
        key = dotted(*listener.table, "address")
        start = "Start `dyadlink relay` there" if listener.is_relay else start_site
        try:
            socket.create_connection(address, CONNECT_S).close()
        except (socket.gaierror, UnicodeError):
            return f"The name {address.host} cannot be looked up. Correct {key}."
        except ConnectionRefusedError:
            return f"Nothing listens at {address}. {start}, or correct {key}."
        except OSError:
            return f"{address} does not answer. {start}. If it did, let {ports} through to it."
        if listener.is_relay:
            return f"It did not connect to the relay within {self._wait_s:g} s. {start_site}."
        return f"What listens at {address} does not let us in. Check {key} and the keys."


def _different_settings(
    ours: dict[str, str], theirs: dict[str, str], has_all_settings: bool
) -> list[str]:
    """Compares all but the command that each site runs. If we lack settings, only ours count."""
    keys = set(ours) | set(theirs) if has_all_settings else set(ours)
    keys.discard(COMMAND)
    our_compared = {key: value for key, value in ours.items() if key in keys}
    their_compared = {key: value for key, value in theirs.items() if key in keys}
    return differences(our_compared, their_compared)
