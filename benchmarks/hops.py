"""The simulated dyad on the 128 Hz time grid, for the benchmarks that begin at the engine."""

from pathlib import Path

from dyadlink.config import parse_session
from dyadlink.replaying.session_file import from_session

SESSION = """
[session]
name = "benchmark"
[sites]
a = {{ audio = {{ simulated = true }}, amplifiers.eeg = {amplifier} }}
b = {{ audio = {{ simulated = true }}, amplifiers.eeg = {amplifier} }}
[participants]
p1 = {{ site = "a", amplifier = "eeg" }}
p2 = {{ site = "b", amplifier = "eeg" }}
[analysis]
hop_s = {hop_s}
trf.mel = {mel}
"""


def simulated_hops(n_channels, seconds, hop_s=0.125, mel=False):
    """Returns the session, the layout of its signals on the grid, and its hops."""
    amplifier = f'{{ driver = "simulated", sfreq = 128, n_channels = {n_channels} }}'
    text = SESSION.format(amplifier=amplifier, hop_s=hop_s, mel=str(mel).lower())
    session = parse_session(text, Path("session.toml"))
    source = from_session(session, seconds)
    return session, source.layout, [hop for step in source.steps() for hop in step.hops]
