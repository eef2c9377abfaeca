"""The chart of the time courses, drawn by a real browser from made-up data."""

import threading

import pytest

from dyadlink.monitor.charts.panel import Charts
from dyadlink.monitor.charts.session_history import SessionHistory
from dyadlink.monitor.listen_socket import open_listen_socket
from dyadlink.monitor.server import serve_until
from dyadlink.monitor.status_endpoint import PlaybackStatusEndpoint
from rig.browser import Tab, chromium

# Draws one chart with each list of markers in turn, and returns the labels that it shows each time.
DRAW = """async (markerLists) => {
  const { TimeCourses } = await import("/static/charts/time_courses.js");
  const view = new TimeCourses({ speakers: [], comparisons: [] }, document.body);
  document.body.append(view.element);
  const shown = [];
  for (const markers of markerLists) {
    const data = { start_s: 0, stop_s: 60, times_s: [], lines: [], speaking: [], blocks: [] };
    await view.draw({ ...data, markers, n_markers: markers.length }, { link: 0, seconds: 60 });
    const labels = [...view.element.querySelectorAll(".textpoint text")];
    shown.push(labels.map((label) => label.textContent.trim()).filter(Boolean));
  }
  return shown;
}"""


@pytest.fixture
def tab():
    stop = threading.Event()
    panels = [PlaybackStatusEndpoint("test"), Charts(SessionHistory())]
    with open_listen_socket(0) as socket, chromium() as browser:
        server = threading.Thread(target=serve_until, args=(socket, panels, stop))
        server.start()
        try:
            yield Tab(browser, socket.url)
        finally:
            stop.set()
            server.join()


def test_a_marker_is_labelled_once_there_is_room_for_its_text(tab):
    crowded = [[10, "first", "a"], [10.1, "second", "a"]]
    spaced = [[10, "first", "a"], [30, "second", "a"]]
    tab.page.wait_for_function("() => window.Plotly")
    assert tab.page.evaluate(DRAW, [crowded, spaced]) == [["second"], ["first", "second"]]
    assert not tab.errors
