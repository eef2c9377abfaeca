"""Finds one of the engine's values by the names that a caller gives, or says what is wrong."""

from collections.abc import Iterable

from dyadlink.analysis_online.plan import Comparison, Measure
from dyadlink.config.analysis import OPTIONAL_MEASURES
from dyadlink.errors import DyadlinkError
from dyadlink.results.evaluation import Evaluation
from dyadlink.text import quote, suggest


class ResultIndex:
    """Looks up the comparisons, bands and measures of one evaluation by name.

    For a comparison of two brains, source and target may be given in either order.
    """

    def __init__(self, evaluation: Evaluation) -> None:
        self._plan = evaluation.plan
        self._bands = list(evaluation.analysis.bands)
        self._indices = {measure: index for index, measure in enumerate(self._plan.measures)}
        self.ch_names = {
            participant: [channel.name for channel in evaluation.layout[signal]]
            for participant, signal in self._plan.brains.items()
        }

    def comparison(self, measure: str, source: str, target: str) -> tuple[Comparison, bool]:
        """Returns the engine's comparison, and whether it has source and target swapped."""
        as_given = Comparison(measure, source, target)
        if as_given in self._plan.comparisons:
            return as_given, False
        swapped = Comparison(measure, target, source)
        if measure != "brain_audio" and swapped in self._plan.comparisons:
            return swapped, True
        raise self._no_such_comparison(as_given)

    def band_index(self, name: str) -> int:
        if name not in self._bands:
            raise unknown_name_error("band", name, self._bands)
        return self._bands.index(name)

    def measure_index(self, wanted: Measure) -> int:
        """Returns where a measure is in a window's `Scores`."""
        comparison, is_reversed = self.comparison(*wanted.comparison)
        self.band_index(wanted.band)  # for its error
        regions = [wanted.source_region, wanted.target_region]
        if is_reversed:
            regions.reverse()
        measure = Measure(*comparison, wanted.band, *regions)
        if measure not in self._indices:
            raise self._no_such_regions(measure)
        return self._indices[measure]

    def _no_such_comparison(self, wanted: Comparison) -> DyadlinkError:
        measure = wanted.measure
        comparisons = self._plan.comparisons
        others = [f"{one.source} to {one.target}" for one in comparisons if one.measure == measure]
        if others:
            return DyadlinkError(
                f"There is no {measure} from {wanted.source} to {wanted.target}. "
                f"Use {' or '.join(others)}."
            )
        if measure in OPTIONAL_MEASURES:
            return DyadlinkError(f'{measure} is optional. Add it to "measures" in analysis.')
        if measure in ("brain_audio", "interbrain_partial"):
            return DyadlinkError(f"There is no {measure} without speech. Give voices.")
        return unknown_name_error("measure", measure, (one.measure for one in comparisons))

    def _no_such_regions(self, wanted: Measure) -> DyadlinkError:
        sides = [(wanted.source, wanted.source_region), (wanted.target, wanted.target_region)]
        for participant, region in sides:
            regions = self._plan.regions.get(participant, {})
            if region and region not in regions:
                return unknown_name_error(f"region of {participant} named", region, regions)
        if wanted.measure == "brain_audio":
            return DyadlinkError("For brain_audio, give only target_region.")
        return DyadlinkError(f"For {wanted.measure}, give both regions or neither.")


def unknown_name_error(what: str, name: object, known: Iterable[str]) -> DyadlinkError:
    """Returns the error "There is no <what> <name>", which suggests one of the `known` names."""
    return DyadlinkError(f"There is no {what} {quote(name)}. {suggest(str(name), known)}")
