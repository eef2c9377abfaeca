"""The `[calibration]` table of the session file. docs/calibration.md says what each key does."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from dyadlink.config.table import ConfigTable
from dyadlink.config.value_types import none_if_off

MIN_DURATION_S = 5
MAX_DURATION_S = 1800
MAX_TONES = 500
MAX_BLOCKS = 4

Limit = Annotated[Annotated[float, Field(ge=0)] | None, BeforeValidator(none_if_off)]


class Limits(ConfigTable):
    """The largest value that each measurement may have.

    The defaults catch only what spoils a conversation.
    """

    network_delay_ms: Limit = 100.0
    network_round_trip_ms: Limit = None
    network_jitter_ms: Limit = 10.0
    network_loss_percent: Limit = 3.0
    network_stalls_percent: Limit = None
    clock_drift_ppm: Limit = None
    clock_bound_ms: Limit = 100.0
    clock_live_error_ms: Limit = None
    clock_ntp_difference_ms: Limit = None
    marker_delay_ms: Limit = 150.0
    audio_delay_ms: Limit = 150.0
    audio_port_delay_ms: Limit = None
    audio_round_trip_ms: Limit = 300.0
    audio_dropouts_percent: Limit = 2.0
    cable_round_trip_ms: Limit = None
    card_unreported_ms: Limit = None
    trigger_delay_ms: Limit = None
    audio_copy_delay_ms: Limit = None
    amplifier_delay_ms: Limit = None
    n100_difference_ms: Limit = 10.0


class CalibrationSettings(ConfigTable):
    """What `dyadlink calibrate` measures, and the limits that it checks the results against."""

    duration_s: Annotated[float, Field(ge=MIN_DURATION_S, le=MAX_DURATION_S)] = 60.0
    # Baess et al. 2012.
    tones: Annotated[int, Field(ge=0, le=MAX_TONES)] = 120
    blocks: Annotated[int, Field(ge=1, le=MAX_BLOCKS)] = 2
    tone_interval_s: Annotated[float, Field(ge=0.5, le=5)] = 2.005
    limits: Limits = Limits()
