"""Writes tiny recordings in vendors' formats, with other people's writers or byte by byte.

Data are (channels, samples) in microvolts.
"""

import struct
from datetime import UTC, datetime

import edfio
import mne
import numpy as np
import pybv
import scipy.io

SFREQ = 100
NAMES = ["Fz", "Cz"]
START = datetime(2024, 1, 1, 10, tzinfo=UTC)


def ramp(n_samples, first=0):
    """Two channels whose values tell which sample they are."""
    return np.array([[1.0], [-1.0]]) * (first + np.arange(n_samples))


def played(source):
    """Returns all of a source, in microvolts."""
    return 1e6 * source.read(0, source.n_samples).astype(float)


def missing(source):
    """Returns the samples that are a gap."""
    return np.flatnonzero(np.isnan(source.read(0, source.n_samples)[0])).tolist()


def brainvision(folder, stem="a", data=None, markers=(), names=NAMES):
    """By pybv, dated `START`. Each of `markers` is a line of the marker file after its "="."""
    data = ramp(300) if data is None else data
    pybv.write_brainvision(
        data=data * 1e-6,
        sfreq=SFREQ,
        ch_names=names,
        fname_base=stem,
        folder_out=folder,
        meas_date=START,
    )
    with open(folder / f"{stem}.vmrk", "a", encoding="utf-8") as file:
        file.writelines(f"Mk{number}={line}\n" for number, line in enumerate(markers, 2))
    return folder / f"{stem}.vhdr"


def edf(path, signals, annotations=None):
    """By edfio, as EDF or BDF. A signal is (label, unit, rate, values): whole if it has no unit."""
    is_bdf = path.suffix == ".bdf"
    top = 2**23 if is_bdf else 2**15
    made = [
        (edfio.BdfSignal if is_bdf else edfio.EdfSignal)(
            np.asarray(values, float),
            rate,
            label=label,
            physical_dimension=unit,
            physical_range=(-1000, 1000) if unit else (-top, top - 1),
        )
        for label, unit, rate, values in signals
    ]
    notes = annotations and [edfio.EdfAnnotation(*one) for one in annotations]
    (edfio.Bdf if is_bdf else edfio.Edf)(made, annotations=notes).write(path)
    return path


def timed_edf(path, signals, records, kind="D"):
    """EDF+D or BDF+D of one-second records. Each of `records` is its time and (onset, text)s.

    A signal is (label, unit, rate, whole values).
    """
    width = 3 if path.suffix == ".bdf" else 2
    family = path.suffix[1:].upper()
    top = 2 ** (8 * width - 1)
    signals = [*signals, (f"{family} Annotations", "", 40, None)]
    count = len(signals)
    labels, units, rates, _ = zip(*signals, strict=True)
    fields = [(80, ["X X X X", "Startdate X X X X"]), (8, ["01.01.24", "10.00.00"])]
    fields += [(8, [256 * (count + 1)]), (44, [f"{family}+{kind}"]), (8, [len(records), 1])]
    fields += [(4, [count]), (16, labels), (80, [""] * count), (8, units)]
    fields += [(8, ([-top] * count + [top - 1] * count) * 2), (80, [""] * count), (8, rates)]
    fields += [(32, [""] * count)]
    content = b"\xffBIOSEMI" if width == 3 else b"0       "
    content += "".join(str(cell).ljust(size) for size, cells in fields for cell in cells).encode()
    for number, (time_s, *notes) in enumerate(records):
        for _, _, rate, values in signals[:-1]:
            words = np.asarray(values[number * rate : (number + 1) * rate]).astype("<i4")
            content += words.view("u1").reshape(-1, 4)[:, :width].tobytes()
        lists = f"+{time_s}\x14\x14\0" + "".join(f"+{at}\x14{text}\x14\0" for at, text in notes)
        content += lists.encode().ljust(40 * width, b"\0")
    path.write_bytes(content)
    return path


def gdf(path, signals, events=(), event_rate=SFREQ):
    """GDF 2.10 of one-second records. A signal is (label, unit's code, rate, whole values).

    An event is (sample at `event_rate`, code).
    """
    count = len(signals)
    labels, codes, rates, values = zip(*signals, strict=True)
    n_records = len(values[0]) // rates[0]
    head = bytearray(b"GDF 2.10".ljust(256, b"\0"))
    struct.pack_into("<H", head, 184, count + 1)
    struct.pack_into("<qIIH", head, 236, n_records, 1, 1, count)
    head += b"".join(label.encode().ljust(16) for label in labels) + bytes(86 * count)
    head += np.array(codes, "<u2").tobytes()
    head += np.repeat([-32768.0, 32767.0] * 2, count).astype("<f8").tobytes() + bytes(80 * count)
    head += np.array([rates, [3] * count], "<i4").tobytes() + bytes(32 * count)
    body = np.hstack([np.reshape(row, (n_records, -1)) for row in values]).astype("<i2").tobytes()
    table = b"\1" + len(events).to_bytes(3, "little") + struct.pack("<f", event_rate)
    table += np.array([sample + 1 for sample, _ in events], "<u4").tobytes()
    table += np.array([code for _, code in events], "<u2").tobytes()
    path.write_bytes(head + body + table)
    return path


def eeglab(path, data, events=(), data_file=None):
    """An event is (type, latency from 1, duration in samples). The samples go to `data_file`."""
    dataset = {
        "nbchan": 2.0,
        "pnts": float(data.shape[1]),
        "trials": 1.0,
        "srate": float(SFREQ),
        "xmin": 0.0,
        "chanlocs": np.rec.fromarrays([NAMES], names=["labels"]),
        "data": data_file or data.astype("f4"),
    }
    if events:
        fields = [("type", object), ("latency", float), ("duration", float)]
        dataset["event"] = np.array(list(events), fields)
    scipy.io.savemat(path, {"EEG": dataset}, appendmat=False)
    if data_file:
        data.T.astype("<f4").tofile(path.with_name(data_file))
    return path


def neuroscan(path, data, events=(), n_stated=None):
    """Neuroscan's .cnt in 16 bits. An event is (sample, code, its byte for keypad and kind)."""
    samples = data.T.astype("<i2").tobytes()
    head = bytearray(b"Version 3.0".ljust(900, b"\0"))
    first = 900 + 75 * len(NAMES)
    struct.pack_into("<H4xH", head, 370, len(NAMES), SFREQ)
    struct.pack_into("<i", head, 864, data.shape[1] if n_stated is None else n_stated)
    struct.pack_into("<I", head, 886, first + len(samples))
    for row, name in enumerate(NAMES):
        head += struct.pack("<10s9x2f32xf8xf", name.encode(), row + 1, 2 * row, 204.8, 1)
    table = b"".join(
        struct.pack("<HxBI11x", code, kind, first + 4 * sample) for sample, code, kind in events
    )
    path.write_bytes(head + samples + struct.pack("<BII", 2, len(table), 0) + table)
    return path


def egi(path, data, epochs=()):
    """EGI's simple binary in floats. `epochs` are the samples at which an epoch begins."""
    n_samples = data.shape[1]
    codes = [b"epoc"] if epochs else []
    date = (2024, 1, 1, 10, 0, 0, 0)
    head = struct.pack(">i6hi5hih", 4, *date, SFREQ, len(NAMES), 1, 0, 0, n_samples, len(codes))
    rows = [*data, *[np.isin(np.arange(n_samples), epochs)] * len(codes)]
    path.write_bytes(head + b"".join(codes) + np.transpose(rows).astype(">f4").tobytes())
    return path


def blackrock(path, packets):
    """NSx 2.3. A packet is its first sample and its data."""
    n_bytes = 314 + 66 * len(NAMES)
    date = (2024, 1, 1, 1, 10, 0, 0, 0)
    content = struct.pack(
        "<8sBBI272xII8HI", b"NEURALCD", 2, 3, n_bytes, 30_000 // SFREQ, 30_000, *date, len(NAMES)
    )
    for number, name in enumerate(NAMES):
        limits = (-1000, 1000) * 2
        content += struct.pack("<2sH16s2x4h16s20x", b"CC", number, name.encode(), *limits, b"uV")
    for first, data in packets:
        content += struct.pack("<BII", 1, first * 30_000 // SFREQ, data.shape[1])
        content += data.T.astype("<i2").tobytes()
    path.write_bytes(content)
    return path


def persyst(path, data, sample_times="0=36000"):
    data.T.astype("<i2").tofile(path.with_suffix(".dat"))
    path.write_text(
        f"[FileInfo]\nFile={path.stem}.dat\nFileType=Interleaved\nSamplingRate={SFREQ}\n"
        "HeaderLength=0\nCalibration=1\nWaveformCount=2\nDataType=0\n[ChannelMap]\nFz=1\nCz=2\n"
        "[Patient]\nFirst=X\nLast=X\nSex=\nHand=\nID=1\nBirthDate=01/01/90\nTestDate=01/01/2024\n"
        f"TestTime=10:00:00\n[SampleTimes]\n{sample_times}\n[Comments]\n"
    )
    return path


def raw_array(data, annotations=None):
    raw = mne.io.RawArray(data * 1e-6, mne.create_info(NAMES, SFREQ, "eeg"), verbose="error")
    return raw.set_annotations(annotations)
