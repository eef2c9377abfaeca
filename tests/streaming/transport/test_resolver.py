"""Real connections to a site whose address is a name, with a resolver of our own."""

import contextlib
import socket
import threading

import psutil
import pytest

from dyadlink.config import load_session
from dyadlink.notices import Code, Notices
from dyadlink.site.audio.commands import AudioInit
from dyadlink.site.audio.process import _AudioServer
from dyadlink.streaming.transport import peer_connections
from dyadlink.streaming.transport.channels import ChannelTransport
from dyadlink.streaming.transport.ports import ChannelSpec
from dyadlink.streaming.transport.sockets import Sockets
from rig.notices import only
from rig.waiting import wait_for

NAME = "espoo.lab.test"


class NameServer:
    """In place of the system's resolver. While it is not `up`, a question hangs."""

    def __init__(self):
        self.address = "127.0.0.1"
        self.up = threading.Event()
        self.up.set()
        self.n_open_questions = 0

    def getaddrinfo(self, host, *_, **__):
        assert host == NAME
        self.n_open_questions += 1
        self.up.wait()
        self.n_open_questions -= 1
        if self.address is None:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", (self.address, 0))]


@pytest.fixture
def names(monkeypatch):
    server = NameServer()
    monkeypatch.setattr(socket, "getaddrinfo", server.getaddrinfo)
    monkeypatch.setattr(peer_connections, "RECONNECT_S", 0.2)
    monkeypatch.setattr(peer_connections, "KEEPALIVE_S", 0.02)
    yield server
    server.up.set()


@pytest.fixture
def dialled(monkeypatch):
    """The host of every socket that is opened. ZeroMQ is never given a name to look up."""
    hosts = []
    connect = Sockets.connect

    def watched(sockets, address, *rest):
        assert address.host.startswith("127.")
        hosts.append(address.host)
        return connect(sockets, address, *rest)

    monkeypatch.setattr(Sockets, "connect", watched)
    return hosts


def transport(lab, site, host, notices=None):
    session = load_session(lab.session(rest='[participants]\np1.site = "a"', host=host))
    channels = [ChannelSpec(name) for name in "xyz"]
    return ChannelTransport(session, site, lab.keys[site], channels, notices or Notices())


def run_until(condition, what, *transports):
    wait_for(lambda: [list(one.receive(0.001)) for one in transports] and condition(), what, 20)


def meet(lab, b, host):
    with transport(lab, "a", host) as a:
        run_until(lambda: a.heard_s["b"] > 0, "the connection", a, b)


def test_the_last_answer_serves_while_the_name_server_hangs_and_no_socket_leaks(
    lab, names, dialled
):
    with transport(lab, "b", NAME) as b:
        meet(lab, b, "127.0.0.1")
        names.up.clear()
        n_files = psutil.Process().num_fds()
        n_dialled = len(dialled)
        run_until(lambda: len(dialled) >= n_dialled + 24, "eight rounds of tries", b)
        run_until(lambda: psutil.Process().num_fds() <= n_files, "the files to close", b)
        meet(lab, b, "127.0.0.1")
    assert names.n_open_questions == 1  # so closing did not wait for it


def test_a_name_that_is_not_found_is_named_and_a_new_address_is_followed(lab, names, dialled):
    names.address = None
    notices = Notices()
    with transport(lab, "b", NAME, notices) as b:
        run_until(notices.active, "the alarm", b)
        assert NAME in only(notices.active(), Code.HOST_NOT_FOUND, subject="a").text
        assert not dialled
        for address in ("127.0.0.1", "127.0.0.2"):
            names.address = address
            meet(lab, b, address)
            assert not notices.active()


def test_an_audio_process_begins_with_the_last_ones_answers(lab, names, dialled):
    session = load_session(lab.session(rest='[participants]\np1.site = "a"', host=NAME))

    def run_audio(init):
        dialled.clear()
        with contextlib.ExitStack() as stack:
            server = _AudioServer(session, "b", lab.keys["b"], None, init, Notices())
            stack.enter_context(server._lanes)
            wait_for(lambda: dialled, "a connection")
            return server.report()

    status = run_audio(AudioInit())
    names.up.clear()
    run_audio(AudioInit(is_restart=True, addresses=status.addresses))
