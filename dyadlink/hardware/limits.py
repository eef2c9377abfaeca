"""The limits on an amplifier's channel count and sampling rate."""

from dyadlink.errors import DyadlinkError
from dyadlink.signals import MAX_CHANNELS, MAX_SFREQ


def check_limits(n_channels: int, sfreq: float, max_sfreq: float = MAX_SFREQ) -> None:
    """Raises an error about "It", which the caller puts after the amplifier's name."""
    if not (0 < n_channels <= MAX_CHANNELS and 0 < sfreq <= max_sfreq):
        raise DyadlinkError(
            f"It has {n_channels} channels at {sfreq:g} Hz. Keep to the limit of {MAX_CHANNELS} "
            f"channels and {MAX_SFREQ} Hz."
        )
