"""Sessions of any number of sites, and brains of which each pair is coupled in its own band."""

import mne
import numpy as np

from dyadlink.demo.two_sites import free_ports
from dyadlink.streaming.transport.keys import new_keys, write_keys

BANDS_HZ = {"theta": (4.5, 7.5), "alpha": (9.5, 11.5), "beta": (15.5, 19.5)}
COUPLED = {("p1", "p2"): "theta", ("p1", "p3"): "alpha", ("p2", "p3"): "beta"}
N_CHANNELS = 6
SINES = 24


def brain(name, times_s):
    """(channels, samples) in volts. A band that is no pair's has other sines in every channel."""
    data = np.zeros((N_CHANNELS, len(times_s)))
    for number, (band, edges_hz) in enumerate(BANDS_HZ.items()):
        is_shared = any(name in pair and band == own for pair, own in COUPLED.items())
        for row in range(N_CHANNELS):
            rng = np.random.default_rng([number] if is_shared else [number, int(name[1:]), row])
            hz = rng.uniform(*edges_hz, SINES)
            phases = rng.uniform(0, 2 * np.pi, SINES)
            data[row] += np.sin(2 * np.pi * times_s[:, None] * hz + phases).sum(axis=1)
    return 2e-6 * data


def channels(name):
    return [f"{name}-sensor{row}" for row in range(N_CHANNELS)]


def save(path, data, ch_names, sfreq, ch_types="eeg"):
    """Returns the session file's line for an amplifier that plays it."""
    info = mne.create_info(ch_names, sfreq, ch_types)
    mne.io.RawArray(data, info, verbose="error").save(path, verbose="error")
    return f"amplifiers.eeg = {{ driver = 'file', path = '{path.name}' }}"


def session(lab, sites, listeners, rest="", host="127.0.0.1"):
    """`sites` has each one's further lines. It has a relay unless every pair has a listener."""
    ports = [lab.port]
    text = '[session]\nname = "group"\n'

    def address():
        ports.append(next(p for p in iter(free_ports, None) if min(abs(p - np.array(ports))) > 1))
        return f'address = "{host}:{ports[-1]}"\n'

    for site, lines in sites.items():
        if site not in lab.keys:
            lab.keys[site] = new_keys()
            write_keys(lab.folder / f"{site}.key", lab.keys[site])
        text += f'[sites.{site}]\npublic_key = "{lab.keys[site].public}"\nmarkers = []\n'
        text += (address() if site in listeners else "") + f"{lines}\n"
    if len(sites) - len(listeners) > 1:
        text += f'[relay]\n{address()}public_key = "{lab.keys["relay"].public}"\n'
    if "[participants]" not in rest:
        text += "[participants]\n"
        for number, site in enumerate(sites, 1):
            text += f'p{number} = {{ site = "{site}", amplifier = "eeg" }}\n'
    (path := lab.folder / "session.toml").write_text(text + rest)
    return path
