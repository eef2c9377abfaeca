"""The start waits for the engine's process, but not at the cost of data."""

from types import SimpleNamespace

import pytest

from dyadlink.site.engine.service import EngineWait


@pytest.mark.parametrize(
    ("is_starting", "waited_s", "peers_session", "is_ready"),
    [(True, 1, None, False), (False, 1, None, True), (True, 16, None, True), (True, 1, "id", True)],
)
def test_only_a_first_start_waits_and_not_for_ever(is_starting, waited_s, peers_session, is_ready):
    context = SimpleNamespace(now=iter([100, 100 + waited_s]).__next__)
    peer = SimpleNamespace(session_id=peers_session, is_up=lambda _: True)
    engine = SimpleNamespace(is_starting=is_starting)
    assert EngineWait(context, engine, SimpleNamespace(peers={"b": peer})).ready is is_ready
