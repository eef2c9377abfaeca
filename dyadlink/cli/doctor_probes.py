"""The checks of `dyadlink doctor` that load native code. As a program, it prints one's answer."""

import sys


def _pylsl() -> str:
    import pylsl

    return _liblsl(pylsl.library_version())


def _mne_lsl() -> str:
    from mne_lsl import lsl

    return _liblsl(lsl.library_version())


def _liblsl(version: int) -> str:
    major, minor = divmod(version, 100)
    return f"{major}.{minor}"


def _zmq() -> str:
    import zmq

    curve = "with CURVE" if zmq.has("curve") else "WITHOUT CURVE, which the link needs"
    return f"{zmq.zmq_version()}, {curve}"


def _portaudio() -> str:
    import sounddevice

    version = sounddevice.get_portaudio_version()[1]
    apis = [
        f"{api['name']} ({len(api['devices'])} devices)" for api in sounddevice.query_hostapis()
    ]
    return f"{version}; host APIs: {', '.join(apis) or 'none'}"


def _sndfile() -> str:
    import soundfile

    return str(soundfile.__libsndfile_version__)


def _priority() -> str:
    """Asks for what the audio process asks for."""
    from dyadlink.runtime.priority import ask_for_real_time

    refusal = ask_for_real_time()
    return f"refused. {refusal.remedy}" if refusal else "allowed"


PROBES = {
    "pylsl": _pylsl,
    "mne_lsl": _mne_lsl,
    "zmq": _zmq,
    "portaudio": _portaudio,
    "sndfile": _sndfile,
    "priority": _priority,
}

if __name__ == "__main__":
    try:
        print(PROBES[sys.argv[1]]())
    except Exception as error:
        print(f"{type(error).__name__}:", *str(error).split())
        sys.exit(1)
