"""Plays a finished session back in the monitor.

A thread runs the engine through the recordings as fast as it goes, ahead of whoever watches. The
caller's thread serves the page.
"""

import contextlib
import tempfile
import threading
from collections.abc import Callable, Iterator

from threadpoolctl import threadpool_limits

from dyadlink.errors import DyadlinkError
from dyadlink.monitor.charts.extract import BlockCollector, ChartExtractor, chart_schema, window_row
from dyadlink.monitor.charts.messages import BLOCK, FRAME, WINDOW
from dyadlink.monitor.charts.playback import PlaybackCharts
from dyadlink.monitor.listen_socket import ListenSocket
from dyadlink.monitor.server import serve_until
from dyadlink.monitor.status_endpoint import PlaybackStatusEndpoint
from dyadlink.notices import Notice
from dyadlink.replaying.run import check_plan
from dyadlink.replaying.source import ReplaySource
from dyadlink.results.evaluation import Evaluation
from dyadlink.runtime.threads import crash_notice

# The step in which a page can move through the traces.
FRAME_S = 0.25

# A topic of `charts/messages.py`, and its payload.
ChartMessage = tuple[str, object]


def play_back(
    source: ReplaySource,
    listener: ListenSocket,
    on_open: Callable[[], None],
    on_notice: Callable[[Notice], None],
    stop: threading.Event,
) -> None:
    """Serves the page until `stop` is set. The engine's thread calls `on_notice`."""
    messages = chart_messages(source)
    schema = chart_schema(source.analysis, source.layout)
    with tempfile.TemporaryFile(prefix="dyadlink-playback-") as spool:
        charts = PlaybackCharts(schema, source.first_s, source.first_s + source.seconds, spool)
        engine_thread = threading.Thread(
            target=_fill_charts, args=(charts, messages, source, on_notice, stop), name="playback"
        )
        engine_thread.start()
        try:
            on_open()
            serve_until(listener, [PlaybackStatusEndpoint(source.name), charts], stop)
        finally:
            stop.set()
            engine_thread.join()


def chart_messages(source: ReplaySource) -> Iterator[ChartMessage]:
    """Returns what a live site would have sent to its charts, computed as it is iterated.

    A source that cannot be analysed is refused at once.
    """
    check_plan(source)
    evaluation = Evaluation(source.analysis, source.layout, source.notices, source.first_s)
    return _run_engine(source, evaluation)


def _run_engine(source: ReplaySource, evaluation: Evaluation) -> Iterator[ChartMessage]:
    schema = chart_schema(source.analysis, source.layout)
    extractor = ChartExtractor(evaluation)
    blocks = BlockCollector(evaluation)
    last_frame_s = source.first_s
    for step in source.steps():
        for marker in step.markers:
            yield "marker", {"time_s": marker.time_s, "text": marker.text, "site": marker.site}
        evaluation.run([], step.markers)
        for hop in step.hops:  # one at a time, so that a frame can end after any
            for window in evaluation.run([hop], listeners=[extractor, blocks]):
                yield WINDOW, window_row(schema, window)
            if evaluation.end_s - last_frame_s >= FRAME_S:
                last_frame_s = evaluation.end_s
                yield FRAME, extractor.drain_frame()
            for block in blocks.drain():
                yield BLOCK, block
    evaluation.finish([blocks])
    for block in blocks.drain():
        yield BLOCK, block
    yield FRAME, extractor.drain_frame()


def _fill_charts(
    charts: PlaybackCharts,
    messages: Iterator[ChartMessage],
    source: ReplaySource,
    on_notice: Callable[[Notice], None],
    stop: threading.Event,
) -> None:
    """The engine's thread. After an error, the page keeps what has been computed."""

    def report(notice: Notice) -> None:
        on_notice(notice)
        charts.add_note(notice.message)

    try:
        with threadpool_limits(1):
            for topic, payload in messages:
                if stop.is_set():
                    return
                with _explaining_full_spool():
                    charts.handle(topic, payload)
                for notice in source.notices.drain():
                    report(notice)
    except Exception as error:
        report(crash_notice(error, "playback"))
    finally:
        charts.finish()


@contextlib.contextmanager
def _explaining_full_spool() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DyadlinkError(
            f"The playback ends early, as {tempfile.gettempdir()} can hold no more of it "
            f"({error.strerror}). Free some space, or name another folder in TMPDIR."
        ) from None
