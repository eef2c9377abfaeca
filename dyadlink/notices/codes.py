"""Every kind of notice. The codes are stored in recordings: add to them, and never rename one."""

import enum
from typing import Self


class Area(enum.StrEnum):
    """The part of a session that a notice concerns."""

    DISK = "disk"  # the recording
    AUDIO = "audio"  # the conversation
    LINK = "link"
    CLOCK = "clock"
    SIGNAL = "signal"  # what a participant's data look like
    DEVICE = "device"  # amplifiers, marker streams and trigger boxes
    ANALYSIS = "analysis"  # the engine and its results
    SESSION = "session"  # start, stop, protocol and calibration
    SYSTEM = "system"  # the program itself


class Code(enum.StrEnum):
    """The stable name of a kind of notice. docs/notices.md says what each means."""

    area: Area

    # The default is for type checkers, which take the look-up `Code("disk_low")` for this call.
    def __new__(cls, value: str, area: Area = Area.SYSTEM) -> Self:
        code = str.__new__(cls, value)
        code._value_ = value
        code.area = area
        return code

    @classmethod
    def _missing_(cls, value: object) -> "Code":
        """A later release, at another site or in a recording, may know more codes."""
        return cls.UNKNOWN

    DISK_LOW = "disk_low", Area.DISK
    DISK_ALMOST_FULL = "disk_almost_full", Area.DISK
    DISK_FAT32 = "disk_fat32", Area.DISK
    DISK_SLOW = "disk_slow", Area.DISK
    DISK_REFUSES = "disk_refuses", Area.DISK
    DISK_UNRESPONSIVE = "disk_unresponsive", Area.DISK
    RECORDING_STOPPED = "recording_stopped", Area.DISK
    RECORDING_UNSAVED = "recording_unsaved", Area.DISK
    RECORDING_CONTINUED = "recording_continued", Area.DISK
    RECORDING_CUT = "recording_cut", Area.DISK
    RECORDING_GONE = "recording_gone", Area.DISK
    RECORDING_NOT_CLOSED = "recording_not_closed", Area.DISK
    RECORDING_UNVERIFIED = "recording_unverified", Area.DISK
    RECORDING_VERIFIED = "recording_verified", Area.DISK
    RECORDER_CRASHED = "recorder_crashed", Area.DISK

    AUDIO_PROCESS_DOWN = "audio_process_down", Area.AUDIO
    AUDIO_PROCESS_UNRESPONSIVE = "audio_process_unresponsive", Area.AUDIO
    AUDIO_PORT_CLOSED = "audio_port_closed", Area.AUDIO
    AUDIO_DROPOUTS = "audio_dropouts", Area.AUDIO
    AUDIO_INTERFACE_XRUNS = "audio_interface_xruns", Area.AUDIO
    AUDIO_INTERFACE_STOPPED = "audio_interface_stopped", Area.AUDIO
    AUDIO_PRIORITY_REFUSED = "audio_priority_refused", Area.AUDIO
    AUDIO_SETUP_ADVICE = "audio_setup_advice", Area.AUDIO
    AUDIO_FILE_ENDED = "audio_file_ended", Area.AUDIO
    STIMULUS_LATE = "stimulus_late", Area.AUDIO
    STIMULUS_NOT_PLAYED = "stimulus_not_played", Area.AUDIO
    CONTROL_IGNORED = "control_ignored", Area.AUDIO

    PEER_CONNECTED = "peer_connected", Area.LINK
    LINK_DOWN = "link_down", Area.LINK
    HOST_NOT_FOUND = "host_not_found", Area.LINK
    PEER_ENDED = "peer_ended", Area.LINK
    PEER_NOT_REJOINED = "peer_not_rejoined", Area.LINK
    SECOND_RUN = "second_run", Area.LINK
    PEER_CHANNELS_CHANGED = "peer_channels_changed", Area.LINK
    PEER_SETTINGS_DIFFER = "peer_settings_differ", Area.LINK
    PEER_PROTOCOL_DIFFERS = "peer_protocol_differs", Area.LINK
    PEER_INVALID_MESSAGE = "peer_invalid_message", Area.LINK
    PEER_INVALID_AUDIO = "peer_invalid_audio", Area.LINK
    PEER_INVALID_MARKER = "peer_invalid_marker", Area.LINK
    PEER_MARKER_FLOOD = "peer_marker_flood", Area.LINK
    PEER_NOTICE_FLOOD = "peer_notice_flood", Area.LINK
    PEER_ENDLESS_MESSAGE = "peer_endless_message", Area.LINK
    PEER_CUT_OFF = "peer_cut_off", Area.LINK
    CUT_OFF_BY_PEER = "cut_off_by_peer", Area.LINK
    OUR_KEY_REFUSED = "our_key_refused", Area.LINK
    PEER_KEY_REFUSED = "peer_key_refused", Area.LINK
    MARKERS_UNDELIVERED = "markers_undelivered", Area.LINK
    RELAY_UNREACHABLE = "relay_unreachable", Area.LINK
    RELAY_INVALID_MESSAGE = "relay_invalid_message", Area.LINK
    RELAY_STARTED = "relay_started", Area.LINK
    RELAY_PEER_CONNECTED = "relay_peer_connected", Area.LINK
    RELAY_PEER_GONE = "relay_peer_gone", Area.LINK
    RAW_COPY_GAPS = "raw_copy_gaps", Area.LINK
    RAW_COPY_REFUSED = "raw_copy_refused", Area.LINK
    RAW_COPY_ENDED = "raw_copy_ended", Area.LINK

    CLOCK_PROBES_UNANSWERED = "clock_probes_unanswered", Area.CLOCK
    CLOCK_JUMP = "clock_jump", Area.CLOCK
    CLOCK_LAG = "clock_lag", Area.CLOCK
    CLOCK_RECOVERED = "clock_recovered", Area.CLOCK
    TIME_OF_DAY_STEPPED = "time_of_day_stepped", Area.CLOCK
    NTP_UNAVAILABLE = "ntp_unavailable", Area.CLOCK
    NTP_SERVERS_DISAGREE = "ntp_servers_disagree", Area.CLOCK
    NTP_LINK_DISAGREE = "ntp_link_disagree", Area.CLOCK
    AUDIO_INTERFACE_RATE = "audio_interface_rate", Area.CLOCK
    TIMECODE_MISSING = "timecode_missing", Area.CLOCK
    AMPLIFIER_DELAY_MEASURED = "amplifier_delay_measured", Area.CLOCK
    AMPLIFIER_DELAY_DIFFERS = "amplifier_delay_differs", Area.CLOCK
    CALIBRATION_APPLIED = "calibration_applied", Area.CLOCK

    BRAIN_UNUSABLE = "brain_unusable", Area.SIGNAL
    CHANNELS_BAD = "channels_bad", Area.SIGNAL
    SOUND_UNUSABLE = "sound_unusable", Area.SIGNAL
    SIGNALS_IDENTICAL = "signals_identical", Area.SIGNAL
    CHANNELS_EXCLUDED = "channels_excluded", Area.SIGNAL
    NO_USABLE_CHANNEL = "no_usable_channel", Area.SIGNAL
    DATA_MARKED = "data_marked", Area.SIGNAL
    AMPLITUDE_IMPLAUSIBLE = "amplitude_implausible", Area.SIGNAL
    CLEANING_REMARK = "cleaning_remark", Area.SIGNAL
    BAND_ABOVE_NYQUIST = "band_above_nyquist", Area.SIGNAL
    MICROPHONE_SHARED = "microphone_shared", Area.SIGNAL
    MICROPHONE_SILENT = "microphone_silent", Area.SIGNAL
    DATA_LATE = "data_late", Area.SIGNAL

    AMPLIFIER_READ = "amplifier_read", Area.DEVICE
    AMPLIFIER_REMARK = "amplifier_remark", Area.DEVICE
    AMPLIFIER_PROBLEM = "amplifier_problem", Area.DEVICE
    AMPLIFIER_DISCONNECTED = "amplifier_disconnected", Area.DEVICE
    AMPLIFIER_STALLED = "amplifier_stalled", Area.DEVICE
    AMPLIFIER_UNREAD = "amplifier_unread", Area.SYSTEM
    AMPLIFIER_INCOMPLETE = "amplifier_incomplete", Area.DEVICE
    AMPLIFIER_RATE = "amplifier_rate", Area.DEVICE
    AMPLIFIER_GAP = "amplifier_gap", Area.DEVICE
    AMPLIFIER_PACKET_LOSS = "amplifier_packet_loss", Area.DEVICE
    AMPLIFIER_NOT_A_NUMBER = "amplifier_not_a_number", Area.DEVICE
    AMPLIFIER_CLOCK_JUMP = "amplifier_clock_jump", Area.DEVICE
    AMPLIFIER_TIMESTAMPS_INVALID = "amplifier_timestamps_invalid", Area.DEVICE
    AMPLIFIER_TIMESTAMPS_OFF = "amplifier_timestamps_off", Area.DEVICE
    AMPLIFIER_MARKERS_MISTIMED = "amplifier_markers_mistimed", Area.DEVICE
    AMPLIFIER_FILE_UNALIGNED = "amplifier_file_unaligned", Area.DEVICE
    AMPLIFIER_FILE_ENDED = "amplifier_file_ended", Area.DEVICE
    MARKER_STREAM_GONE = "marker_stream_gone", Area.DEVICE
    MARKER_STREAM_MISSING = "marker_stream_missing", Area.DEVICE
    MARKER_STREAM_UNREACHABLE = "marker_stream_unreachable", Area.DEVICE
    LSL_SEARCH_BLOCKED = "lsl_search_blocked", Area.DEVICE
    MARKER_STREAM_IGNORED = "marker_stream_ignored", Area.DEVICE
    MARKER_STREAM_GUESSED = "marker_stream_guessed", Area.DEVICE
    MARKER_STREAM_MISTIMED = "marker_stream_mistimed", Area.DEVICE
    MARKER_TOO_LONG = "marker_too_long", Area.DEVICE
    TRIGGER_CHANNEL_AMBIGUOUS = "trigger_channel_ambiguous", Area.DEVICE
    TRIGGER_CHANNEL_ANALOG = "trigger_channel_analog", Area.DEVICE
    TRIGGER_CHANNEL_BITS = "trigger_channel_bits", Area.DEVICE
    TRIGGER_CHANNEL_FLOOD = "trigger_channel_flood", Area.DEVICE
    TRIGGER_BOX_LOST = "trigger_box_lost", Area.DEVICE
    TRIGGER_BOX_OTHER_DEVICE = "trigger_box_other_device", Area.DEVICE
    TRIGGER_DELAYED = "trigger_delayed", Area.DEVICE
    TRIGGER_ECHO = "trigger_echo", Area.DEVICE
    TRIGGER_PULSE_SHORT = "trigger_pulse_short", Area.DEVICE
    TRIGGER_NOT_SENT = "trigger_not_sent", Area.DEVICE
    TRIGGERS_SENT = "triggers_sent", Area.DEVICE
    SIMULATOR_READER_CONNECTED = "simulator_reader_connected", Area.DEVICE
    SIMULATOR_READER_GONE = "simulator_reader_gone", Area.DEVICE
    SIMULATOR_READER_REFUSED = "simulator_reader_refused", Area.DEVICE

    ENGINE_DOWN = "engine_down", Area.ANALYSIS
    ENGINE_BEHIND = "engine_behind", Area.ANALYSIS
    ENGINE_SKIPPED = "engine_skipped", Area.ANALYSIS
    MEANS_RESTARTED = "means_restarted", Area.ANALYSIS
    ANALYSIS_REMARK = "analysis_remark", Area.ANALYSIS
    NOTHING_TO_COMPARE = "nothing_to_compare", Area.ANALYSIS
    BLOCK_MARKER_LATE = "block_marker_late", Area.ANALYSIS
    PARTICIPANT_NOT_SHARED = "participant_not_shared", Area.ANALYSIS
    RESULTS_NOT_WRITTEN = "results_not_written", Area.ANALYSIS
    RESULT_STREAM_OMITTED = "result_stream_omitted", Area.ANALYSIS
    OSC_UNREACHABLE = "osc_unreachable", Area.ANALYSIS
    REPLAY_REMARK = "replay_remark", Area.ANALYSIS
    REPLAY_SHORTENED = "replay_shortened", Area.ANALYSIS

    SESSION_READY = "session_ready", Area.SESSION
    SESSION_START_REFUSED = "session_start_refused", Area.SESSION
    SESSION_START_REQUESTED = "session_start_requested", Area.SESSION
    SESSION_STARTED = "session_started", Area.SESSION
    SESSION_STOP_REQUESTED = "session_stop_requested", Area.SESSION
    PROTOCOL_PROGRESS = "protocol_progress", Area.SESSION
    PROTOCOL_TOO_LONG = "protocol_too_long", Area.SESSION
    PROTOCOL_SILENT = "protocol_silent", Area.SESSION
    PROTOCOL_CUES_DIFFERED = "protocol_cues_differed", Area.SESSION
    PARTICIPANT_PAGE_CLOSED = "participant_page_closed", Area.SESSION
    CALIBRATION_STARTED = "calibration_started", Area.SESSION
    CALIBRATION_ANALYSING = "calibration_analysing", Area.SESSION
    ALARM_ACKNOWLEDGED = "alarm_acknowledged", Area.SESSION

    MONITOR_DOWN = "monitor_down", Area.SYSTEM
    MONITOR_WARNING = "monitor_warning", Area.SYSTEM
    CONTROL_UNAVAILABLE = "control_unavailable", Area.SYSTEM
    CONSOLE_CLOSED = "console_closed", Area.SYSTEM
    THREAD_CRASHED = "thread_crashed", Area.SYSTEM
    PRIVATE_PROBLEM = "private_problem", Area.SYSTEM
    UNKNOWN = "unknown", Area.SYSTEM
