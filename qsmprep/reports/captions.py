"""What each figure shows, and what a good one looks like. A product brings its own."""

from typing import NamedTuple

from qsmprep.core.products import Product


class Caption(NamedTuple):
    title: str
    text: str
    # Replaces the text when the mask is of all signal, and the object need not be a brain.
    text_for_objects: str | None = None


CAPTIONS = {
    "methods": Caption(
        "The methods side by side",
        "All on one scale. They should show the same structures with a like brightness, and "
        "differ mainly in smoothness and in how near to the edge they reach.",
    ),
    "differences": Caption(
        "Differences between methods",
        "Each method less the first, where all have a value. Fine grain is harmless. Where the "
        "anatomy itself shows, the methods disagree on its value: never mix them in one study.",
    ),
    "atlas": Caption(
        "Atlas on χ",
        "The outlines should follow the structures beneath them, on both sides. If they are "
        "displaced, the values in the region tables belong to other tissue.",
    ),
    "mask": Caption(
        "Mask on the magnitude",
        "The red outline, on the first echo, should follow the brain's surface. It should take in "
        "the cerebellum and the brainstem, and leave out the skull, the scalp and the eyes.",
        "The red outline, on the first echo, should hold all of the object and none of the "
        "background noise.",
    ),
    "phase": Caption(
        "Raw phase",
        "The last echo, before unwrapping. Bands of colour are normal, and crowd together near "
        "air. They should close on themselves or leave the object: a band that ends in tissue "
        "points to a bad coil combination, and no bands at all may mean filtered phase.",
    ),
    "fit": Caption(
        "Fit quality",
        "How far the phase lies from what its neighbours and the other echoes predict. A good one "
        "is dark, but for vessels and the edge near air. The map is unreliable in large bright "
        "areas.",
    ),
    "weights": Caption(
        "Weights",
        "How much each voxel's field was trusted. They should be even, and low only where the "
        "signal is weak or the fit poor.",
    ),
}


def caption_of(product: Product) -> Caption:
    return Caption(
        product.title, product.caption or product.description, product.caption_for_objects
    )
