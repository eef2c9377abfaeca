"""Plays a finished session back in the monitor. The engine runs ahead of whoever watches."""

import contextlib
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterator

from threadpoolctl import threadpool_limits

from dyadlink.analysis_online.engine import OnlineEngine
from dyadlink.errors import DyadlinkError
from dyadlink.monitor.charts.extract import ChartExtractor, chart_schema, window_row
from dyadlink.monitor.charts.messages import BLOCK, FRAME, WINDOW
from dyadlink.monitor.charts.playback import PlaybackCharts
from dyadlink.monitor.listen_socket import ListenSocket
from dyadlink.monitor.server import serve_until
from dyadlink.monitor.status_endpoint import PlaybackStatusEndpoint
from dyadlink.replaying.run import MAX_PROBLEMS, ReplayFeed, make_engine
from dyadlink.replaying.sources import ReplaySource
from dyadlink.results.evaluation import Evaluation
from dyadlink.runtime.threads import crash_notice, drain
from dyadlink.signals import GRID_SFREQ

# The step in which a page can move through the traces.
FRAME_S = 0.25


def play_back(
    source: ReplaySource,
    door: ListenSocket,
    on_open: Callable[[], None],
    tell: Callable[[str], None],
    stop: threading.Event,
) -> None:
    """Serves the page until `stop` is set. The recording is only read."""
    engine = make_engine(source)
    span = source.offset_s, source.offset_s + source.seconds
    with tempfile.TemporaryFile(prefix="dyadlink-playback-") as spool:
        playback = PlaybackCharts(chart_schema(source.analysis, source.layout), *span, spool)
        worker = threading.Thread(target=_work, args=(source, engine, playback, tell, stop))
        worker.start()
        try:
            on_open()
            serve_until(door, [PlaybackStatusEndpoint(source.name), playback], stop)
        finally:
            stop.set()
            worker.join()


def messages(source: ReplaySource, engine: OnlineEngine) -> Iterator[tuple[str, object]]:
    """What a live site would have told its monitor's charts."""
    analysis = source.analysis
    feed = ReplayFeed(source)
    evaluation = Evaluation(engine, analysis, source.layout, None, source.notices)
    tap = ChartExtractor(analysis, source.layout, engine, evaluation)
    told_s = source.offset_s
    columns = chart_schema(analysis, source.layout)
    ended = deque[tuple[str, object]]()
    evaluation.on_block = lambda mean: ended.append((BLOCK, tap.block(mean)))
    while feed.done < source.stop:
        for marker in feed.advance(evaluation.timeline.add):
            yield "marker", {"time_s": marker.time_s, "text": marker.text, "site": marker.site}
        for hop in feed.aligner.drain(feed.done):
            end_s = source.offset_s + (feed.aligner.index - source.start) / GRID_SFREQ
            tap.hop(end_s, hop)
            for readout in evaluation.take(engine.windows(hop), lambda _, one: tap.window(one)):
                yield WINDOW, window_row(columns, readout)
            if end_s - told_s >= FRAME_S:
                told_s = end_s
                yield FRAME, tap.frame()
            yield from drain(ended)
    evaluation.finish(source.offset_s + source.seconds)
    yield from drain(ended)
    yield FRAME, tap.frame()


def _work(
    source: ReplaySource,
    engine: OnlineEngine,
    playback: PlaybackCharts,
    tell: Callable[[str], None],
    stop: threading.Event,
) -> None:
    def say(sentence: str) -> None:
        tell(sentence)
        playback.notes = [*playback.notes[1 - MAX_PROBLEMS :], sentence]

    try:
        with threadpool_limits(1):
            for topic, payload in messages(source, engine):
                if stop.is_set():
                    return
                with _spooling():
                    playback.take(topic, payload)
                for notice in source.notices.drain():
                    say(notice.message)
    except Exception as error:
        say(crash_notice(error, "playback").message)
    finally:
        playback.is_done = True


@contextlib.contextmanager
def _spooling() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DyadlinkError(
            f"The playback ends early, as {tempfile.gettempdir()} can hold no more of it "
            f"({error.strerror}). Free some space, or name another folder in TMPDIR."
        ) from None
