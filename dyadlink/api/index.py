"""Finds a value of the engine by the names that a user gives."""

from collections.abc import Iterable

from dyadlink.analysis_online.plan import AnalysisPlan, Comparison, Measure
from dyadlink.config import Analysis
from dyadlink.config.analysis import OPTIONAL_MEASURES
from dyadlink.errors import DyadlinkError
from dyadlink.signals import GridLayout
from dyadlink.text import quote, suggest


class ResultIndex:
    """Between two brains, source and target may be given in either order."""

    def __init__(self, analysis: Analysis, layout: GridLayout, plan: AnalysisPlan) -> None:
        self.bands = list(analysis.bands)
        self.ch_names = {name: [c.name for c in layout[s]] for name, s in plan.brains.items()}
        self._plan = plan
        self._places = {measure: at for at, measure in enumerate(plan.measures)}

    def link(self, measure: str, source: str, target: str) -> tuple[Comparison, bool]:
        """Also whether it runs the other way."""
        links = self._plan.comparisons
        if Comparison(measure, source, target) in links:
            return Comparison(measure, source, target), False
        if measure != "brain_audio" and Comparison(measure, target, source) in links:
            return Comparison(measure, target, source), True
        if known := [
            f"{link.source} to {link.target}" for link in links if link.measure == measure
        ]:
            raise DyadlinkError(
                f"There is no {measure} from {source} to {target}. Use {' or '.join(known)}."
            )
        if measure in OPTIONAL_MEASURES:
            raise DyadlinkError(f'{measure} is optional. Add it to "measures" in analysis.')
        if measure in ("brain_audio", "interbrain_partial"):
            raise DyadlinkError(f"There is no {measure} without speech. Give voices.")
        raise unknown("measure", measure, (link.measure for link in links))

    def band(self, name: str) -> int:
        if name not in self.bands:
            raise unknown("band", name, self.bands)
        return self.bands.index(name)

    def place(self, wanted: Measure) -> int:
        """In a window's values."""
        link, is_reversed = self.link(*wanted.comparison)
        self.band(wanted.band)
        regions = (wanted.source_region, wanted.target_region)[:: -1 if is_reversed else 1]
        if (place := self._places.get(Measure(*link, wanted.band, *regions))) is not None:
            return place
        for who, region in zip((link.source, link.target), regions, strict=True):
            if region and region not in (own := self._plan.regions.get(who, {})):
                raise unknown(f"region of {who} named", region, own)
        keys = "only target_region" if link.measure == "brain_audio" else "both regions or neither"
        raise DyadlinkError(f"For {link.measure}, give {keys}.")


def unknown(what: str, name: object, known: Iterable[str]) -> DyadlinkError:
    return DyadlinkError(f"There is no {what} {quote(name)}. {suggest(str(name), known)}")
