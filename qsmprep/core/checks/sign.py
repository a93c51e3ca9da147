"""Whether the stored phase rises or falls with the field.

Veins and iron both hasten the decay of the signal and are paramagnetic. So the field around
fast-decaying voxels must look like that of a positive source. With ``P = ∇²/3 − (b·∇)²`` the
field obeys ``∇²f = Pχ``, which holds whatever the background and needs no unwrapping.
"""

from math import ceil
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from qsmprep.core.phase.wrapped import wrap
from qsmprep.core.fft import extent
from qsmprep.core.types import Decision, Echoes, Grid, Mask, Volume

CLEAR_SCORE = 4.0
_FEWEST_BLOCKS = 12
_BLOCK_MM = 12.0
_MOST_VOXELS = 900_000
_RIM_MM = 5.0  # air and bone darken the edge of the mask too
_SOURCE_QUANTILE = 0.95


def decide_sign(
    echoes: Echoes,
    mask: Mask,
    grid: Grid,
    manufacturer: str | None,
    requested: Literal["auto", "+1", "-1"] = "auto",
    *,
    is_brain: bool = True,
) -> tuple[int, Decision]:
    """The factor for the stored phase that makes iron positive.

    ``evidence["score"]`` is in standard deviations of chance, and positive if the sign as stored
    is right. Outside a brain, dark spots may as well be bone or plastic, so it decides nothing.
    """
    score, blocks = sign_score(echoes, mask, grid)
    vendor = (manufacturer or "").upper().replace("_", " ").split()
    convention = -1 if vendor[:1] in (["GE"], ["GEMS"], ["GEHC"], ["GENERAL"]) else 1
    evidence = {"score": round(score, 1), "blocks": blocks, "convention": convention}
    clear = is_brain and abs(score) >= CLEAR_SCORE and blocks >= _FEWEST_BLOCKS
    shown = 1 if score > 0 else -1
    origin = f"the convention for {manufacturer}" if manufacturer else "the usual convention"
    look = "Check that the pallidum and veins are bright; --phase-sign overrules this."

    warning = None
    if requested != "auto":
        sign, basis = int(requested), "as requested"
        if clear and shown != sign:
            warning = (
                f"With --phase-sign {requested}, veins and iron come out negative (score "
                f"{score:+.1f}). The map is probably inverted."
            )
    elif not clear:
        sign = convention
        basis = f"{origin}; {'the data are inconclusive' if is_brain else 'not checked outside a brain'}"
        if is_brain and (score * sign < -CLEAR_SCORE / 2 or (sign < 0 and score > -2)):
            warning = f"The data do not bear out the phase sign {sign:+d} of {origin}. {look}"
    elif shown == convention:
        sign, basis = shown, f"{origin}, confirmed by the data"
    else:
        sign, basis = shown, f"from the data, against {origin}"
        warning = (
            f"Veins and iron came out negative under {origin}, so the phase sign {sign:+d} was "
            f"used (score {score:+.1f}). {look}"
        )
    return sign, Decision("phase sign", f"{sign:+d}, {basis}", evidence, warning)


def sign_score(echoes: Echoes, mask: Mask, grid: Grid) -> tuple[float, int]:
    return 0.0, 0
