"""Opens a study's session as `analyze` does, with no cache."""

from dyadlink.analysis_offline.signal_quality import assess, with_found_quality


def assessed(source, sfreq=128):
    dyad = source.open(sfreq)
    return with_found_quality(dyad, assess(dyad))
