"""`dyadlink simulate`: writes a study with known truth, each session as a site would record it."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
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
from dyadlink.signals import GRID_SFREQ, Block, Channel, Floats, GridBlock, Layout, Signal
from dyadlink.simulation.study import EOG, SFREQ, VOICE_SFREQ, Floor, Scripted, Truth
from dyadlink.site.protocol import AUTOMATIC_START
from dyadlink.streaming.audio.tracks import track_name

FORMAT_VERSION = 1
TRUTH = "truth.json"
SITE = "lab"
PARTICIPANTS = ("p1", "p2")
TOPICS = ("sports", "films", "animals", "music", "travel")
# A turn for each participant on each topic, a rest, and a dialogue.
N_BLOCKS = len(PARTICIPANTS) * len(TOPICS) + 2
# Between two experimental blocks.
GAP_S = 2.0
# The clock's reading at the start. Any will do, as for a computer that has been up for a while.
START_S = 1000.0
# How much is simulated and written at a time.
CHUNK_S = 4
# Each study's seed has this many for its dyads, and a protocol's seed stays under the limit.
SEEDS_PER_STUDY = 1000
SEED_LIMIT = 10**9


@dataclass(frozen=True)
class StudyDesign:
    """What to simulate. `seconds` is a block's length. A null study has no coupling and no TRF."""

    seconds: float
    n_channels: int
    seed: int
    is_null: bool


def simulate(folder: Path, n_dyads: int, design: StudyDesign, workers: Workers) -> None:
    """Writes a folder for each dyad, and truth.json. If a dyad fails, nothing is written."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise DyadlinkError(f"{folder} is not an empty folder. Give a new one.")
    with staged(folder, n_dyads * _estimate_bytes(design), last=TRUTH) as stage:
        jobs = {}
        for number in range(1, n_dyads + 1):
            name = f"dyad{number:02}"
            jobs[name] = partial(_record_dyad, stage.absolute() / name, number, design)
        dyads = workers.run("Simulating", jobs)
        if workers.faults:
            raise DyadlinkError("Nothing was written, as a dyad failed.")
        truth = {
            "format_version": FORMAT_VERSION,
            "seed": design.seed,
            "turn_s": design.seconds,
            **vars(Truth.of(design.n_channels, design.is_null)),
            "dyads": dyads,
        }
        write_json(stage / TRUTH, truth)


def _estimate_bytes(design: StudyDesign) -> int:
    """Returns about the size of one dyad. Its EEG is stored twice: raw, and on the grid."""
    values_per_s = len(PARTICIPANTS) * (VOICE_SFREQ + 2 * SFREQ * design.n_channels)
    return round(N_BLOCKS * (design.seconds + GAP_S) * values_per_s * FRAME_BYTES)


def _session_file(name: str, design: StudyDesign, seed: int) -> str:
    """Returns the session file of a dyad in one lab, with a protocol of shuffled blocks."""
    kinds = dict.fromkeys(TOPICS, "turns") | {"silence": "rest", "together": "dialogue"}
    blocks = {
        block: {"duration_s": design.seconds, "shuffle": True, "kind": kind}
        for block, kind in kinds.items()
    }
    amplifier = {"driver": "simulated", "sfreq": SFREQ, "n_channels": design.n_channels}
    site = {"audio": {"simulated": True}, "amplifiers": dict.fromkeys(PARTICIPANTS, amplifier)}
    participants = {
        participant: {"site": SITE, "amplifier": participant, "microphone": number}
        for number, participant in enumerate(PARTICIPANTS, 1)
    }
    return tomli_w.dumps(
        {
            "session": {"name": name},
            "sites": {SITE: site},
            "participants": participants,
            "protocol": {"seed": seed, "gap_s": GAP_S, "blocks": blocks},
        }
    )


def _record_dyad(folder: Path, number: int, design: StudyDesign) -> dict[str, object]:
    """Simulates and records one dyad, in a worker. Returns its entry in truth.json."""
    seed = (design.seed * SEEDS_PER_STUDY + number) % SEED_LIMIT
    text = _session_file(folder.name, design, seed)
    session = parse_session(text, folder / "session.toml")
    assert session.protocol is not None
    steps = make_steps(session.protocol, list(PARTICIPANTS), seed)
    protocol = ProtocolState(steps, seed, [AUTOMATIC_START])
    dyad = Scripted(seed, _speaking_spans(protocol), design.n_channels, design.is_null)
    seconds = int(protocol.segments[-1].start_s + GAP_S)
    try:
        with ExitStack() as files:
            recording = _SimulatedRecording(folder, session, dyad, files)
            recording.write_start(f"simulated-{seed}", text)
            for start_s in range(0, seconds, CHUNK_S):
                recording.write_chunk(start_s, min(start_s + CHUNK_S, seconds))
            recording.write_end(seconds, protocol.markers())
    except OSError as error:
        raise cannot_write(folder, error) from None
    return {"bad_channels": dict(zip(PARTICIPANTS, dyad.bad_channels, strict=True))}


def _speaking_spans(protocol: ProtocolState) -> list[Floor]:
    """Returns who speaks when: the speaker in a turn, and both in the dialogue."""
    silent_roles = (ROLES["turns"], REST)
    spans = []
    for segment in protocol.segments:
        if segment.phase != "running":
            continue
        step = protocol.steps[segment.index]
        if step.is_gap:
            continue
        for name, role in step.label.roles.items():
            if role not in silent_roles:
                person = PARTICIPANTS.index(name)
                spans.append(Floor(person, segment.start_s, segment.end_s, role == SPEAKER))
    return spans


class _SimulatedRecording:
    """Writes a simulated dyad as a site's XDF and WAV files, which `files` closes.

    Times that it takes are in seconds from the session's start.
    """

    def __init__(self, folder: Path, session: Session, dyad: Scripted, files: ExitStack) -> None:
        self._session = session
        self._dyad = dyad
        path = claim_recording(folder, SITE)
        self._xdf = files.enter_context(closing(XdfWriter(path)))
        eeg_channels = [
            Channel(name, "eeg", "volts", tuple(position))
            for name, position in zip(dyad.ch_names, dyad.positions.tolist(), strict=True)
        ]
        self._layout = Layout(SFREQ, (*eeg_channels, Channel(EOG, "eog", "volts")))
        self._tracks = [Signal("spoken", participant) for participant in PARTICIPANTS]
        self._audio_writers = []
        for track in self._tracks:
            stem = path.with_name(f"{SITE}_spoken-by-{file_name(track.participant)}")
            writer = SoundWriter(stem, track_name(track), VOICE_SFREQ)
            self._audio_writers.append(files.enter_context(closing(writer)))
        layouts = dict.fromkeys(PARTICIPANTS, self._layout)
        self._grid = open_site_grid(session, SITE, layouts, self._tracks)
        self._grid_channels = merge_layouts(session, [self._grid.layout])

    def write_start(self, session_id: str, session_file: str) -> None:
        """Writes the events with which a site begins its recording."""
        started = Started(
            session_id=session_id,
            name=self._session.session.name,
            site=SITE,
            start_s=START_S,
            joined_s=START_S,
            unix_time_s=time.time(),
            analysis=self._session.analysis.model_dump(context=WITH_WEIGHTS),
            signals=list(self._grid_channels.items()),
            session_file=session_file,
        )
        self._xdf.write_offset(START_S, 0.0)
        self._write_event(started)
        for participant in PARTICIPANTS:
            self._write_event(amplifier_event(participant, f"{SITE} {participant}", 0.0, None))

    def write_chunk(self, start_s: int, stop_s: int) -> None:
        """Writes both participants' EEG and audio, raw and on the grid."""
        for person, participant in enumerate(PARTICIPANTS):
            eeg = _read_block(partial(self._dyad.eeg, person), SFREQ, start_s, stop_s)
            stream = Stream(f"{SITE} {participant}", "EEG", self._layout, "local")
            self._xdf.write_numbers(stream, eeg)
            audio = _read_block(self._dyad.voices[person].read, VOICE_SFREQ, start_s, stop_s)
            self._write_audio(self._audio_writers[person], audio)
            self._write_grid(self._grid.push_brain(participant, eeg))
            self._write_grid(self._grid.push_audio(self._tracks[person], VOICE_SFREQ, audio))
        self._xdf.write_offset(START_S + stop_s, 0.0)
        self._xdf.sync()

    def write_end(self, seconds: int, markers: list[tuple[float, str]]) -> None:
        """Writes the rest of the grid, the protocol's markers, and the closing event."""
        for participant in PARTICIPANTS:
            self._write_grid(self._grid.finish_brain(participant))
        self._write_grid(self._grid.finish_audio())
        origin = msgspec.json.encode({"site": SITE, "source": SOURCE, "fingerprint": ""}).decode()
        self._xdf.write_texts(MARKERS, [(START_S + at_s, text) for at_s, text in markers])
        self._xdf.write_texts(ORIGINS, [(START_S + at_s, origin) for at_s, _ in markers])
        self._write_event(Ended(START_S + seconds), seconds)

    def _write_audio(self, writer: SoundWriter, audio: Block) -> None:
        writer.write(audio)
        writer.sync()
        if timestamps := writer.drain_timestamps():
            self._xdf.write_numbers(writer.clock, timestamps)
        for _, event in writer.drain_file_events():
            self._write_event(event)

    def _write_grid(self, blocks: list[GridBlock]) -> None:
        for block in blocks:
            layout = Layout(GRID_SFREQ, self._grid_channels[block.signal])
            stream = Stream(f"grid {block.signal}", "Grid", layout, signal=block.signal)
            self._xdf.write_numbers(stream, Block(block.data, block.times_s))

    def _write_event(self, event: Event, at_s: float = 0.0) -> None:
        self._xdf.write_texts(EVENTS, [(START_S + at_s, msgspec.json.encode(event).decode())])


def _read_block(
    read: Callable[[int, int], Floats], sfreq: float, start_s: int, stop_s: int
) -> Block:
    """Reads a simulated signal, and timestamps it."""
    first = round(start_s * sfreq)
    stop = round(stop_s * sfreq)
    return Block(read(first, stop), START_S + np.arange(first, stop) / sfreq)
