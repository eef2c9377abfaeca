"""Stores an amplifier's `mne.Info` in its event, without anything that identifies a person."""

import tempfile
import zlib
from pathlib import Path
from typing import TYPE_CHECKING

from dyadlink.recording.events import AmplifierEvent
from dyadlink.signals import with_ascii_names

if TYPE_CHECKING:
    import mne

# What describes the sensors and how their signals were treated. Whatever is not listed here is
# omitted, so nothing says who was measured, by whom, where or when.
KEPT = (
    *("dig", "dev_head_t", "ctf_head_t", "dev_ctf_t", "projs", "comps", "bads", "chs"),
    *("highpass", "lowpass", "line_freq", "custom_ref_applied", "gantry_angle", "kit_system_id"),
    *("hpi_meas", "hpi_results", "hpi_subsystem", "fine_calibration", "cross_talk"),
)
# FIF begins with a tag's header and a version, and then names the computer that wrote it.
MACHINE_ID = slice(20, 28)


def amplifier_event(
    amplifier: str, stream: str, delay_s: float, info: "mne.Info | None"
) -> AmplifierEvent:
    """The event that describes an amplifier whose samples are recorded as `stream`."""
    if info is None:
        return AmplifierEvent(amplifier, stream, delay_s)
    ascii_info = with_ascii_names(info)
    names = zip(ascii_info["ch_names"], info["ch_names"], strict=True)
    return AmplifierEvent(
        amplifier,
        stream,
        delay_s,
        info_fif=_as_compressed_fif(ascii_info),
        maxshield=bool(info.get("maxshield")),
        renamed={substitute: name for substitute, name in names if substitute != name},
    )


def _as_compressed_fif(info: "mne.Info") -> bytes:
    import mne  # heavy

    kept = mne.create_info(info["ch_names"], info["sfreq"], verbose="error")
    with kept._unlock():
        kept.update({key: info[key] for key in KEPT if key in info})
        # The rank of Maxwell-filtered data is read from here.
        kept["proc_history"] = [
            {"creator": "", "max_info": step["max_info"]}
            for step in info["proc_history"]
            if "max_info" in step
        ]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "amplifier-info.fif")
        mne.io.write_info(path, kept, reset_range=False, verbose="error")
        fif = bytes(path.read_bytes())
    return zlib.compress(without_machine_id(fif))


def without_machine_id(fif: bytes) -> bytes:
    """Zeroes the address of this computer's network card, with which MNE signs a FIF file."""
    return fif.replace(fif[MACHINE_ID], bytes(8))
