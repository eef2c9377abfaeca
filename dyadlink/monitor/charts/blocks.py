"""The chart of the completed experimental blocks, for the pair that a page compares."""

from dyadlink.config.protocol import Label
from dyadlink.monitor.charts.inputs import ChartInputs, Json
from dyadlink.monitor.charts.messages import ComparisonKey


def completed_blocks(inputs: ChartInputs, comparison: ComparisonKey) -> Json:
    """Returns the blocks' means. Each block's `scores` are by measure, as (`SHOWN_SCORES`, bands).

    The PLV between two brains comes with the PLV after regressing out speech, if there is one.
    """
    chosen, source, target = comparison
    measures = [chosen, "interbrain_partial"] if chosen == "interbrain" else [chosen]
    comparisons = inputs.schema.comparisons
    indices = {
        measure: comparisons.index((measure, source, target))
        for measure in measures
        if (measure, source, target) in comparisons
    }
    blocks = [
        {
            "name": str(Label.read(block.name)),
            "start_s": block.start_s,
            "end_s": block.end_s,
            "scores": {measure: block.scores[:, index] for measure, index in indices.items()},
        }
        for block in inputs.history.blocks
        if block.end_s <= inputs.now_s  # a playback has also those that are yet to be shown
    ]
    return {"blocks": blocks}
