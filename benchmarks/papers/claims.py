"""What an experiment gives: its claims, and the slices that show them."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray


@dataclass(frozen=True)
class Claim:
    quantity: str  # what was measured, with its unit
    paper: str
    ours: str
    criterion: str  # what counts as reaching the claim, in a few words
    reached: bool


@dataclass(frozen=True)
class Panel:
    title: str
    image: NDArray[Any]  # one slice with square pixels, unless ``aspect`` says otherwise
    limit: float  # the grey scale runs from −limit to limit
    unit: str = "ppm"
    aspect: float = 1.0  # a pixel's height over its width


@dataclass(frozen=True)
class Reproduction:
    claims: list[Claim]
    figure: list[list[Panel]]  # rows of equal length; a slice's first row is drawn lowest
