"""Writes a simulated study, with each session as a site would have recorded it."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import msgspec
import numpy as np
import tomli_w

from dyadlink.acquisition.spatial_files import open_site_grid
from dyadlink.analysis_offline.jobs import Workers
from dyadlink.analysis_online.site_grid import merge_layouts
from dyadlink.config import Session, parse_session
from dyadlink.config.protocol import REST, ROLES, SOURCE, SPEAKER
from dyadlink.config.trf import WITH_WEIGHTS
from dyadlink.errors import DyadlinkError
from dyadlink.export.manifest import write_json
from dyadlink.file_names import file_name
from dyadlink.protocol.schedule import make_steps
from dyadlink.protocol.state import ProtocolState
from dyadlink.recording.amplifier_info import amplifier_event
from dyadlink.recording.audio.writer import FRAME_BYTES, SoundWriter
from dyadlink.recording.disk.paths import cannot_write, claim_recording
from dyadlink.recording.disk.staging import staged
from dyadlink.recording.events import EVENTS, Ended, Event, Started
from dyadlink.recording.markers import MARKERS, ORIGINS
from dyadlink.recording.streams import Stream
from dyadlink.recording.xdf.writer import XdfWriter
from dyadlink.signals import GRID_SFREQ, Block, Channel, GridBlock, Layout, Signal
from dyadlink.simulation.study import EOG, SFREQ, VOICE_SFREQ, Floor, Scripted, Truth
from dyadlink.site.protocol import AUTOMATIC_START
from dyadlink.streaming.audio.tracks import track_name

FORMAT_VERSION = 1
TRUTH = "truth.json"
SITE = "lab"
PEOPLE = ("p1", "p2")
TOPICS = ("sports", "films", "animals", "music", "travel")
GAP_S = 2.0
# Any start will do, as for a computer that has been up for a while.
START_S = 1000.0
STEP_S = 4


@dataclass(frozen=True)
class StudyDesign:
    seconds: float
    n_channels: int
    seed: int
    is_null: bool


def simulate(folder: Path, n_dyads: int, design: StudyDesign, workers: Workers) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise DyadlinkError(f"{folder} is not an empty folder. Give a new one.")
    bytes_per_s = len(PEOPLE) * FRAME_BYTES * (VOICE_SFREQ + 2 * SFREQ * design.n_channels)
    n_bytes = round(n_dyads * 12 * (design.seconds + GAP_S) * bytes_per_s)
    with staged(folder, n_bytes, last=TRUTH) as stage:
        jobs = {
            (name := f"dyad{number:02}"): partial(_record, stage.absolute() / name, number, design)
            for number in range(1, n_dyads + 1)
        }
        dyads = workers.run("Simulating", jobs)
        if workers.faults:
            raise DyadlinkError("Nothing was written, as a dyad failed.")
        truth = Truth.of(design.n_channels, design.is_null)
        about = {"format_version": FORMAT_VERSION, "seed": design.seed, "turn_s": design.seconds}
        write_json(stage / TRUTH, about | vars(truth) | {"dyads": dyads})


def _session_text(name: str, design: StudyDesign, seed: int) -> str:
    block = {"duration_s": design.seconds, "shuffle": True}
    blocks = {topic: block | {"kind": "turns"} for topic in TOPICS}
    blocks |= {"silence": block | {"kind": "rest"}, "together": block | {"kind": "dialogue"}}
    amplifier = {"driver": "simulated", "sfreq": SFREQ, "n_channels": design.n_channels}
    site = {"audio": {"simulated": True}, "amplifiers": dict.fromkeys(PEOPLE, amplifier)}
    people = {p: {"site": SITE, "amplifier": p, "microphone": n} for n, p in enumerate(PEOPLE, 1)}
    protocol = {"seed": seed, "gap_s": GAP_S, "blocks": blocks}
    tables = {"session": {"name": name}, "sites": {SITE: site}, "participants": people}
    return tomli_w.dumps(tables | {"protocol": protocol})


def _record(folder: Path, number: int, design: StudyDesign) -> dict[str, object]:
    seed = (design.seed * 1000 + number) % 10**9
    text = _session_text(folder.name, design, seed)
    session = parse_session(text, folder / "session.toml")
    assert session.protocol is not None
    course = ProtocolState(
        make_steps(session.protocol, list(PEOPLE), seed), seed, [AUTOMATIC_START]
    )
    floors = [
        Floor(PEOPLE.index(name), stretch.start_s, stretch.end_s, role == SPEAKER)
        for stretch in course.segments
        if stretch.phase == "running" and not (step := course.steps[stretch.index]).is_gap
        for name, role in step.label.roles.items()
        if role not in (ROLES["turns"], REST)
    ]
    dyad = Scripted(seed, floors, design.n_channels, design.is_null)
    seconds = int(course.segments[-1].start_s + GAP_S)
    try:
        with _SimulatedRecording(folder, session, text, dyad, f"simulated-{seed}") as recording:
            for first_s in range(0, seconds, STEP_S):
                recording.add(first_s, min(first_s + STEP_S, seconds))
            recording.end(seconds, course.markers())
    except OSError as error:
        raise cannot_write(folder, error) from None
    return {"bad_channels": dict(zip(PEOPLE, dyad.bad_channels, strict=True))}


class _SimulatedRecording(contextlib.ExitStack):
    def __init__(
        self, folder: Path, session: Session, text: str, dyad: Scripted, name: str
    ) -> None:
        super().__init__()
        self._dyad = dyad
        path = claim_recording(folder, SITE)
        self._xdf = self.enter_context(contextlib.closing(XdfWriter(path)))
        channels = [
            Channel(label, "eeg", "volts", tuple(position))
            for label, position in zip(dyad.ch_names, dyad.positions.tolist(), strict=True)
        ]
        self._layout = Layout(SFREQ, (*channels, Channel(EOG, "eog", "volts")))
        tracks = [Signal("spoken", person) for person in PEOPLE]
        self._sounds = {
            track: self.enter_context(
                contextlib.closing(SoundWriter(stem, track_name(track), VOICE_SFREQ))
            )
            for track in tracks
            for stem in [path.with_name(f"{SITE}_spoken-by-{file_name(track.participant)}")]
        }
        self._grid = open_site_grid(session, SITE, dict.fromkeys(PEOPLE, self._layout), tracks)
        self._gridded = merge_layouts(session, [self._grid.layout])
        analysis = session.analysis.model_dump(context=WITH_WEIGHTS)
        signals = list(self._gridded.items())
        times = (START_S, START_S, time.time())
        self._xdf.write_offset(START_S, 0.0)
        self._event(Started(name, session.session.name, SITE, *times, analysis, signals, text))
        for person in PEOPLE:
            self._event(amplifier_event(person, f"{SITE} {person}", 0.0, None))

    def add(self, first_s: int, stop_s: int) -> None:
        def block(read: Callable[[int, int], np.ndarray], sfreq: float) -> Block:
            first = round(first_s * sfreq)
            stop = round(stop_s * sfreq)
            return Block(read(first, stop), START_S + np.arange(first, stop) / sfreq)

        for at, (track, writer) in enumerate(self._sounds.items()):
            eeg = block(partial(self._dyad.eeg, at), SFREQ)
            self._xdf.write_numbers(
                Stream(f"{SITE} {PEOPLE[at]}", "EEG", self._layout, "local"), eeg
            )
            sound = block(self._dyad.voices[at].read, VOICE_SFREQ)
            writer.write(sound)
            writer.sync()
            if stamps := writer.drain_timestamps():
                self._xdf.write_numbers(writer.clock, stamps)
            for _, begun in writer.drain_file_events():
                self._event(begun)
            self._file(
                self._grid.push_brain(PEOPLE[at], eeg)
                + self._grid.push_audio(track, VOICE_SFREQ, sound)
            )
        self._xdf.write_offset(START_S + stop_s, 0.0)
        self._xdf.sync()

    def end(self, seconds: int, markers: list[tuple[float, str]]) -> None:
        last = [block for person in PEOPLE for block in self._grid.finish_brain(person)]
        self._file(last + self._grid.finish_audio())
        origin = msgspec.json.encode({"site": SITE, "source": SOURCE, "fingerprint": ""}).decode()
        self._xdf.write_texts(MARKERS, [(START_S + at_s, text) for at_s, text in markers])
        self._xdf.write_texts(ORIGINS, [(START_S + at_s, origin) for at_s, _ in markers])
        self._event(Ended(START_S + seconds), seconds)

    def _file(self, blocks: list[GridBlock]) -> None:
        for block in blocks:
            layout = Layout(GRID_SFREQ, self._gridded[block.signal])
            stream = Stream(f"grid {block.signal}", "Grid", layout, signal=block.signal)
            self._xdf.write_numbers(stream, Block(block.data, block.times_s))

    def _event(self, event: Event, at_s: float = 0.0) -> None:
        self._xdf.write_texts(EVENTS, [(START_S + at_s, msgspec.json.encode(event).decode())])
