"""Echo times, or a field strength, that the brain's decay contradicts.

Phase gives only the product of the field strength, the echo time and susceptibility, so a wrong
one of the first two leaves no trace in it. But an adult brain's R2* is known for each field.
"""

import numpy as np

from qsmprep.core.findings import Finding
from qsmprep.core.masking.size import size_factor
from qsmprep.core.numerics.sampling import sample_voxels, values_at
from qsmprep.core.phase.noise import noise_sd
from qsmprep.core.physics import MHZ_PER_TESLA
from qsmprep.core.types import Echoes, Grid, Mask

# Round figures for the median of a living adult's brain.
_TESLA, _USUAL_R2STAR_PER_S = (1.5, 3.0, 7.0), (12.0, 18.0, 34.0)
_KNOWN_TESLA = (1.3, 7.5)
# Short of twofold by what brains differ. A real head and a real crop have 1.1 and 1.0.
_LIKELY_RATIOS = (0.57, 1.7)
_LEAST_DECAY = 0.1  # of the signal; between closer echoes, fat and eddy currents change as much
_SLOWEST_PER_S = 3.0  # below this the magnitudes were scaled apart, which has its own warning
_LEAST_POWER_LEFT = 0.15  # in the last echo that is used, which keeps it clear of the noise


def judge_decay(echoes: Echoes, mask: Mask, grid: Grid) -> list[Finding]:
    """Nothing, unless this is a brain of an adult's size, with echoes that show its decay."""
    tesla, times_s = echoes.frequency_mhz / MHZ_PER_TESLA, echoes.times_s
    usual = float(np.interp(tesla, _TESLA, _USUAL_R2STAR_PER_S))
    is_known = _KNOWN_TESLA[0] < tesla < _KNOWN_TESLA[1] and size_factor(mask, grid) == 1
    if not is_known or usual * (times_s[-1] - times_s[0]) < _LEAST_DECAY:
        return []
    medians = np.median(values_at(echoes.magnitude, sample_voxels(mask, 5_000)), axis=1)
    powers = np.square(medians, dtype=float) - noise_sd(echoes, mask) ** 2
    last = max(1, int(np.count_nonzero(powers > _LEAST_POWER_LEFT * powers[0])) - 1)
    if min(powers[0], powers[last]) <= 0:
        return []
    rate = float(np.log(powers[0] / powers[last]) / (2 * (times_s[last] - times_s[0])))
    outcome = f"R2* is about {rate:.0f}/s, and an adult's at {tesla:.2g} T about {usual:.0f}/s"
    warning = None
    if rate > _SLOWEST_PER_S and not _LIKELY_RATIOS[0] < rate / usual < _LIKELY_RATIOS[1]:
        excuse = "fixed tissue, or holds a contrast agent" if rate > usual else "an infant's"
        warning = (
            f"The brain's {outcome}. Unless this brain is {excuse}, check the echo times and the "
            "field strength in the sidecars: every value scales with them."
        )
    evidence = {"r2star_per_s": round(rate, 1), "usual_per_s": round(usual, 1)}
    return [Finding("rate-of-decay", outcome, evidence, warning)]
