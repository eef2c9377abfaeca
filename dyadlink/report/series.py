"""The measures of synchrony that a report shows, and the pairs of signals that they are of."""

from typing import NamedTuple

from dyadlink.report.means import WindowMeans
from dyadlink.results.reader import Series

# As the `measure` column of the results has them.
INTERBRAIN = "interbrain"
PARTIAL = "interbrain_partial"
BRAIN_AUDIO = "brain_audio"


class SignalPair(NamedTuple):
    """Two participants, or for `BRAIN_AUDIO` a speaker and a participant."""

    source: str
    target: str

    @property
    def title(self) -> str:
        return f"{self.source} and {self.target}"

    def series(self, measure: str, band: str) -> Series:
        return Series(measure, self.source, self.target, band)


def pairs_of(means: WindowMeans, measure: str) -> list[SignalPair]:
    """Returns the pairs for which the results have this measure, in their order."""
    pairs = [SignalPair(one.source, one.target) for one in means.series if one.measure == measure]
    return list(dict.fromkeys(pairs))
