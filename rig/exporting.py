"""A synthetic signal that encodes its own time, and its export as MNE reads it."""

import json

import mne
import numpy as np

from dyadlink.export.alignment.align import align
from dyadlink.export.formats.fif import write_as_fif
from dyadlink.recording.events import Calibrated
from dyadlink.recording.reader import find_recordings
from dyadlink.signals import Channel, Layout
from rig.planted import FAR, SESSION, PlantedSite, layout, sample_times

HZ = 7.0
TWO = {"Sin": "eeg", "Cos": "eeg"}
CODES = [1, 3, 7, 29, 255, 65_535, 2**24 - 1, -32_765]
ODD_NAMES = ["../p\t1", "P1", '=<"Ж">']
ODD_CHANNELS = [
    "=A1",
    "<b>&",
    "../x",
    "a\tb",
    "a\nb",
    '"q"',
    "1,5",
    "n/a",
    r"\1",
    "[Comment]",
    "%41",
]
ODD_TEXTS = [
    *ODD_CHANNELS,
    "a\r\nb",
    " x ",
    "-A1",
    "-1",
    "+cmd",
    "@x",
    "你好\u2028",
    "a,b",
    "#",
    "'",
]


def clockwork(times_s):
    """Two channels from which the true time of any sample can be read."""
    return 1e-5 * np.array([np.sin(2 * np.pi * HZ * times_s), np.cos(2 * np.pi * HZ * times_s)])


def errors_ms(raw):
    sine, cosine = raw.get_data(["Sin", "Cos"], reject_by_annotation="NaN", verbose="error")
    turned = (cosine + 1j * sine) * np.exp(-2j * np.pi * HZ * raw.times)
    return 1000 * np.angle(turned) / (2 * np.pi * HZ)


def spans(raw, description):
    found = (a for a in raw.annotations if a["description"] == description)
    return np.array([(a["onset"], a["onset"] + a["duration"]) for a in found])


def export(folder, sfreq=None, output="out", sources=None):
    dataset = align(find_recordings(sources or [folder]), sfreq)
    write_as_fif(dataset, folder / output)
    report = json.loads((folder / output / "export.json").read_text(encoding="utf-8"))
    raws = {
        name: mne.io.read_raw_fif(folder / output / own["files"][0], "yes", verbose="error")
        for name, own in report["participants"].items()
    }
    return raws, report


def plant_a(folder, seconds, sfreq=500):
    with PlantedSite(folder, "a", seconds) as site:
        times_s = sample_times(0, seconds, sfreq * 0.99966)
        site.amplifier(layout(sfreq, **TWO), times_s, clockwork, chunk_s=10)


def plant_dyad(folder):
    """MEG at a. EEG at b, which loses 0.2 s, crashes at 8 s, is back at 9. Returns true times."""

    def data_at(times_s):
        codes = np.array([0, *CODES, 0])[np.minimum(times_s // 0.5, 9).astype(int)]
        return [*clockwork(times_s), 0 * times_s, codes * (times_s % 0.5 < 0.1)]

    def channels(*kinds):
        return tuple(
            Channel(name, kind, "none", (0.01 * at, 0, 0.09) * (0 < at < 3), bad=name == "Dead")
            for at, (name, kind) in enumerate(
                zip(["Sin", "Cos", "Dead", "STI"], kinds, strict=True)
            )
        )

    session = SESSION.replace('"b", amplifier', '"b", cleaning.line_hz = 50, amplifier')
    meg_s = sample_times(0, 12, 999.7)
    eeg_s = sample_times(0, 12, 500.6)
    eeg_s = eeg_s[(abs(eeg_s - 5.1) > 0.1) & (abs(eeg_s - 8.5) > 0.5)]
    eeg = Layout(500.0, channels("eeg", "eeg", "eeg", "stim"))
    with PlantedSite(folder, "a", 12, session=session) as a:
        a.amplifier(Layout(1000.0, channels("mag", "grad", "mag", "stim")), meg_s, data_at)
        a.marker(3.2104, "go")
    b = PlantedSite(folder, "b", 8, session=session, **FAR)
    b.probes()
    said = ({"eeg": 0.0}, None, "No delay.", '{"whole": "ä"}')
    b.event(Calibrated("calibration.json", "0" * 64, "2026-01-01", "passed", *said))
    b.amplifier(eeg, eeg_s[eeg_s < 8], data_at)
    b.sound("spoken by p2", 8000.0, [sample_times(0, 8, 8000)], lambda t: np.sin(100 * t))
    b.marker(3.2104, "go")
    b.crash()
    with PlantedSite(folder, "b", 12, 9, session, **FAR) as b:
        b.probes()
        b.amplifier(eeg, eeg_s[eeg_s > 9], data_at)
    return {"p1": meg_s, "p2": eeg_s}


def plant_odd(folder, session_id="id"):
    """Two with EEG and one with MEG, whose names, channels and markers mean something somewhere."""

    def data_at(times_s):
        codes = np.array([0, -3, 0, 2**30 + 1])[(4 * times_s).astype(int)]
        return [*np.outer(range(len(ODD_CHANNELS)), clockwork(times_s)[0]), codes]

    session = '[session]\nname = "odd"\n'
    for at, name in enumerate(ODD_NAMES):
        session += f'[sites.a.amplifiers.amp{at}]\ndriver = "lsl"\nname = "amp{at}"\n'
        session += f'[participants.{json.dumps(name)}]\nsite = "a"\namplifier = "amp{at}"\n'
    with PlantedSite(folder, "a", 1, session=session, session_id=session_id) as site:
        for at, kind in enumerate(["eeg", "eeg", "mag"]):
            own = layout(500, "float64", **dict.fromkeys(ODD_CHANNELS, kind), STI="stim")
            site.amplifier(own, sample_times(0, 1, 500), data_at, f"amp{at}")
        for name in ODD_NAMES:
            site.sound(f"spoken by {name}", 8000.0, [sample_times(0, 1, 8000)], np.sin)
        for at, text in enumerate(ODD_TEXTS):
            site.marker(0.1 + at / 50, text, source=text)
