"""What every chart is made from, and the form in which its numbers go to the page."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from dyadlink.html.heads import Head
from dyadlink.monitor.charts.messages import ChartSchema
from dyadlink.monitor.charts.recent import RecentData
from dyadlink.monitor.charts.session_history import SessionHistory
from dyadlink.signals import Floats

# A route's answer. Its keys are read by the scripts in `static/charts/`.
Json: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class ChartInputs:
    """All that there is to draw at `now_s`. `heads` has each participant's sensor positions."""

    schema: ChartSchema
    heads: dict[str, Head]
    history: SessionHistory
    recent: RecentData
    now_s: float


def rounded(values: Floats, digits: int = 4) -> Floats:
    """Rounds in double precision, which JSON then spells with no more than these decimals."""
    return np.round(np.asarray(values, float), digits)
