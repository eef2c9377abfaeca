"""The session file: one TOML file, the same at every site."""

from dyadlink.config.agreement import agreed_settings, differences
from dyadlink.config.channels import pick_channels
from dyadlink.config.loading import load_session, parse_session
from dyadlink.config.schema import STIMULI, Analysis, Session

__all__ = [
    "STIMULI",
    "Analysis",
    "Session",
    "agreed_settings",
    "differences",
    "load_session",
    "parse_session",
    "pick_channels",
]
