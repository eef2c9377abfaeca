"""The manifest, export.json: what an export holds, its sources, and how it was timed."""

from importlib.metadata import version
from pathlib import Path

import msgspec

from dyadlink.assessment.quality import SignalQuality
from dyadlink.export.dataset.dataset import AlignedSound, Dataset
from dyadlink.recording.streams import FORMAT_VERSION
from dyadlink.runtime.json_text import encode_json

MANIFEST = "export.json"
LIBRARIES = ("mne", "mne-bids", "numpy", "scipy", "soundfile")


def write_json(path: Path, content: object) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(msgspec.json.format(encode_json(content)) + b"\n")


def make_manifest(
    dataset: Dataset, files: dict[str, list[str]], sounds: dict[str, AlignedSound], notes: list[str]
) -> dict[str, object]:
    """The content of export.json. `files` go by participant, and `sounds` by their file."""
    return {
        "format_version": FORMAT_VERSION,
        "dyadlink": version("dyadlink"),
        "libraries": {name: version(name) for name in LIBRARIES},
        "session": {"name": dataset.name, "id": dataset.session_id},
        "start_s": dataset.timebase.start_s,
        "utc": dataset.utc,
        "sfreq": dataset.timebase.sfreq,
        "n_samples": dataset.timebase.n_samples,
        "notes": notes,
        "assessment": dataset.assessment.stored() if dataset.assessment else None,
        "participants": {
            name: {
                "files": files[name],
                "site": brain.site,
                "amplifier": brain.amplifier,
                "bad_spans": brain.bad_spans,
                "bad_channels": brain.info["bads"],
                "runs": brain.timing,
            }
            for name, brain in dataset.brains.items()
        },
        "sounds": [
            {
                "file": file,
                "site": sound.site,
                "name": sound.name,
                "sfreq": sound.track.timebase.sfreq,
                "bad_spans": sound.bad_spans,
            }
            for file, sound in sounds.items()
        ],
        "quality": [_summary(quality) for quality in dataset.quality],
        "markers": dataset.markers,
        "recordings": dataset.sources,
    }


def _summary(quality: SignalQuality) -> dict[str, object]:
    """A signal's entry under `quality`: its fields, and the totals that follow from them."""
    totals = {"usable_s": quality.usable_s, "unusable_s": quality.unusable_s}
    return msgspec.structs.asdict(quality) | totals
