"""What a user can choose. docs/studies.md explains each."""

from dataclasses import dataclass
from typing import Literal

RECIPES = ("entrainment", "suppression")
FEATURES = ("envelope", "mel", "pitch", "shimmer")
MAX_PERMUTATIONS = 100_000


@dataclass(frozen=True)
class StudyCleaning:
    """`reference` names channels, or is "average" or "none"; if empty, the recipe chooses."""

    is_on: bool = True
    reference: tuple[str, ...] = ()
    line_hz: float | None = None


@dataclass(frozen=True)
class StudySettings:
    """What is None or empty is the recipe's default."""

    recipe: str
    permutations: int | None = None
    seed: int = 0
    cleaning: StudyCleaning = StudyCleaning()
    unit: Literal["dyad", "case"] = "dyad"
    bands: tuple[str, ...] = ()
    features: tuple[str, ...] = ()
    conditions: tuple[str, ...] = ()
    tested_bands: tuple[str, ...] = ()
