"""Opens Persyst's recordings, and reads from the layout file when each segment began."""

from pathlib import Path

import mne

from dyadlink.config.text_files import read_text
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.files.companions import sibling
from dyadlink.hardware.files.timeline import Cut, cuts_between

MAX_MB = 200


def read_persyst(path: Path) -> mne.io.BaseRaw:
    """Refuses a layout file that names other samples than those of its own name."""
    raw = mne.io.read_raw_persyst(path, verbose="warning")
    named = Path(raw.filenames[0])
    own = sibling(path, named.suffix)
    if own and not own.samefile(named):
        raise DyadlinkError(
            f"{path} names {named.name} inside, and not {own.name}, as if it had been renamed. "
            "Correct its line File=."
        )
    return raw


def sample_time_cuts(raw: mne.io.BaseRaw) -> list[Cut]:
    """Each line under [SampleTimes] has a segment's first sample, and a clock's seconds."""
    layout = Path(raw._init_kwargs["fname"])
    if not layout.is_file():
        return []
    text = read_text(layout, MAX_MB, "cp1252").lower()
    sfreq = float(text.partition("samplingrate=")[2].partition("\n")[0])
    section = text.partition("[sampletimes]")[2].partition("[")[0]
    pairs = (line.split("=") for line in section.split("\n") if "=" in line)
    starts = sorted((int(sample) / sfreq, float(seconds)) for sample, seconds in pairs)
    return cuts_between(starts, "SampleTimes")
