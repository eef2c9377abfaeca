from types import SimpleNamespace

import numpy as np
import pytest

from dyadlink.acquisition import files
from dyadlink.notices import Notices
from dyadlink.signals import Channel, Layout, join
from dyadlink.sync.session_clock import RunInterval, SessionClock

COUNTER = SimpleNamespace(
    layout=Layout(500.0, (Channel("counter", "misc", "none"),)),
    n_samples=None,
    read=lambda start, stop: np.arange(start, stop)[None],
)


@pytest.mark.parametrize(("delay_s", "first"), [(0.0, 0), (0.023, 12), (-0.01, 0)])
def test_a_known_delay_is_taken_off_a_played_source_too(monkeypatch, delay_s, first):
    clock = SessionClock(is_reference=True)
    recorded = []
    analysed = []
    published = []
    clock.span = RunInterval(100.0, 100.0, 102.0)
    sinks = SimpleNamespace(
        record=recorded.append, analyse=analysed.append, close=lambda: analysed.append("closed")
    )
    outlet = SimpleNamespace(push=published.append)
    feed = files.FileSource("eeg", COUNTER, outlet, sinks, clock, Notices(), delay_s)
    for now_s in np.arange(99, 103, 0.02):
        monkeypatch.setattr(files, "now", lambda now_s=now_s: float(now_s))
        feed.step()
    assert analysed.pop() == "closed"
    for block in map(join, (recorded, analysed, published)):
        np.testing.assert_allclose(block.times_s, 100 - delay_s + block.data[0] / 500, rtol=1e-12)
        assert block.data[0, 0] == first
        assert 101.9979 < block.times_s[-1] < 102
