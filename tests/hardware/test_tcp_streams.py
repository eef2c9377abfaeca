"""Every vendor's recording, over each protocol and in fragments, out of a site's LSL stream."""

import contextlib
import uuid
from types import SimpleNamespace

import numpy as np
import pylsl
import pytest

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.simulators import actiview, fieldtrip, rda, served
from dyadlink.hardware.simulators.server import SamplePacer
from dyadlink.notices import Notices
from dyadlink.site.amplifiers import SiteAmplifier
from dyadlink.sync.session_clock import RunInterval, SessionClock
from rig import tcp
from rig.sources import session_of, true_types
from rig.waiting import wait_for

PROGRAMS = {
    "rda": rda.RdaSimulator,
    "actiview": actiview.ActiviewSimulator,
    "fieldtrip": fieldtrip.FieldtripSimulator,
}
EEG = ["test.vhdr", "test.bdf", "test_bdf_stim_channel.bdf", "test.edf", "test_raw.set"]
MEG = ["test_elekta_3ch_raw.fif", "141027_cropped_90Hz_raw.fif", "test.sqd"]
BOTH = ["sample_audvis_trunc_raw_sss.fif", "test_move_anon_erm_raw.fif"]
UNITS = {"mag": "tesla", "ref_meg": "tesla", "grad": "tesla per metre"}
UNITS |= dict.fromkeys(("eeg", "eog", "ecg"), "volts")
SECONDS = 20


class Hurried(SamplePacer):
    """The part that is compared comes at once, and what follows it in real time."""

    def count(self):
        return 0 if self.began_s is None else super().count() + self.ahead


class Unrecorded:
    def add_samples(self, *_): ...
    def add_event(self, *_): ...


def through_a_site(driver, paths):
    clock = SessionClock(is_reference=True)
    runs = []
    clock.span = RunInterval(-1e9, -1e9, 1e9)
    with contextlib.ExitStack() as stack:
        for path in paths:
            raw = tcp.read_raw(path)
            name = uuid.uuid4().hex
            program = PROGRAMS[driver](served.load_recording(path), block_s=0.05)
            count = min(raw.n_times, round(SECONDS * raw.info["sfreq"]))
            program.pace = Hurried(raw.info["sfreq"], 0.05)
            program.pace.ahead = count // program.pace.block * program.pace.block
            table = {"driver": driver, "address": stack.enter_context(tcp.serving(program))}
            session = session_of(**{name: table | program.keys})
            amplifier = SiteAmplifier(session, "lab", name, Unrecorded(), clock, Notices())
            runs.append(SimpleNamespace(raw=raw, count=count, amplifier=amplifier, chunks=[]))
        resolver = pylsl.ContinuousResolver()
        for run in runs:
            name = f"lab {run.amplifier.name}"
            found = wait_for(lambda n=name: [s for s in resolver.results() if s.name() == n], name)
            run.inlet = pylsl.StreamInlet(found[0], recover=False)
            run.described = run.inlet.info(30)
            run.inlet.open_stream(30)
            # Opening returns before the outlet has a queue for the inlet.
            outlet = run.amplifier.feed._outlet._outlet
            wait_for(lambda outlet=outlet: outlet.has_consumers, "the inlet's queue")
        for run in runs:
            stack.enter_context(run.amplifier)
        for run in runs:

            def has_all(run=run):
                run.chunks.append(run.inlet.pull_chunk(0.0, run.count, as_numpy=True))
                return sum(len(timestamps_s) for _, timestamps_s in run.chunks) >= run.count

            wait_for(has_all, run.raw.filenames[0].name)
    for run in runs:
        samples, timestamps_s = (np.concatenate(part) for part in zip(*run.chunks, strict=True))
        run.samples = samples[: run.count].T
        run.timestamps_s = timestamps_s
        run.names = run.described.get_channel_labels()
        run.units = run.described.get_channel_units()
        run.expected = run.raw.get_data(run.names[: -1 if driver == "actiview" else None])
        run.expected = run.expected[:, : run.count]
        assert run.described.nominal_srate() == pytest.approx(run.raw.info["sfreq"], rel=1e-7)
        del run.inlet
    return runs


def assert_markers(run, expected):
    """Each has the very time that its sample has on LSL."""
    expected = sorted(event for event in expected if event[0] < run.count)
    times_s = set(run.timestamps_s[: run.count].tolist())
    markers = [(m.time_s, m.text) for m in run.amplifier.markers if m.time_s in times_s]
    assert sorted(markers) == sorted((run.timestamps_s[at], text) for at, text in expected)
    return len(expected)


def units_of(raw, names):
    return [UNITS.get(kind, "none") for kind in raw.get_channel_types(names)]


def trigger_line(run):
    names = [n for n in ("STI101", "STI 014", "Status") if n in run.raw.ch_names]
    return run.raw.get_data(names[:1])[0, : run.count].astype(int) if names else None


def test_fieldtrip(data):
    n_markers = 0
    for run in through_a_site("fieldtrip", [data / "vendor" / f for f in EEG + MEG + BOTH]):
        assert run.names == run.raw.ch_names
        assert run.described.get_channel_types() == true_types(run.raw)
        assert run.units == [UNITS.get(kind, "none") for kind in true_types(run.raw)]
        np.testing.assert_allclose(run.samples, run.expected, rtol=1e-7)
        n_markers += assert_markers(run, tcp.annotations(run.raw))
    assert n_markers > 25


def test_rda(data):
    n_markers = 0
    for run in through_a_site("rda", [data / "vendor" / f for f in EEG + BOTH]):
        kinds = dict(zip(run.raw.ch_names, run.raw.get_channel_types(), strict=True))
        assert run.names == [name for name, kind in kinds.items() if kind != "stim"]
        is_volts = [unit == "volts" for unit in units_of(run.raw, run.names)]
        assert run.units == np.where(is_volts, "volts", "none").tolist()
        np.testing.assert_allclose(run.samples, run.expected, rtol=2e-7)
        events = tcp.annotations(run.raw)
        line = trigger_line(run)
        for at in range(1, 0 if line is None else len(line)):
            for kind, shift in (("Stimulus/S", 0), ("Response/R", 8)):
                before, code = line[at - 1 : at + 1] >> shift & 0xFF
                events += [(at, f"{kind}{code:3d}")] if code not in (0, before) else []
        n_markers += assert_markers(run, events)
    assert n_markers > 35


def test_actiview(data):
    for run in through_a_site("actiview", [data / "vendor" / f for f in EEG + BOTH]):
        units = dict(zip(run.raw.ch_names, units_of(run.raw, run.raw.ch_names), strict=True))
        assert run.names == [name for name, unit in units.items() if unit == "volts"] + ["Status"]
        assert run.units == ["volts"] * (len(run.names) - 1) + ["none"]
        # To half a count of 31.25 nV.
        np.testing.assert_allclose(run.samples[:-1], run.expected, rtol=2e-7, atol=15.7e-9)
        if (line := trigger_line(run)) is not None:
            np.testing.assert_array_equal(run.samples[-1], line)
        else:
            onsets = np.flatnonzero(np.diff(run.samples[-1], prepend=0) > 0)
            numbered = [(at, t) for at, t in tcp.annotations(run.raw) if t[-1].isdigit()]
            assert [(at, run.samples[-1, at]) for at in onsets] == [
                (at, int(text[-3:].lstrip("SRO"))) for at, text in numbered
            ]


@pytest.mark.parametrize("program", [rda.RdaSimulator, actiview.ActiviewSimulator])
def test_an_eeg_program_does_not_serve_a_recording_that_has_no_eeg(data, program):
    with pytest.raises(DyadlinkError, match="Serve it as fieldtrip"):
        program(served.load_recording(data / "vendor/test_elekta_3ch_raw.fif"))
