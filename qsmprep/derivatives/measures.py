"""Every quality measure, one row each: what it is, its limit, and what to do beyond it."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf, isfinite
from typing import Any

from qsmprep.core.checks.sign import CLEAR_SCORE
from qsmprep.core.findings import Finding
from qsmprep.core.quality.ghosts import MOST_HARMLESS


@dataclass(frozen=True)
class Measure:
    name: str
    label: str
    unit: str
    description: str
    # Differences below this mean nothing: it sets the digits shown and floors a group's spread.
    step: float
    lowest: float = -inf
    highest: float = inf
    # Beyond the limits is "take note"; beyond this range too is "do not use".
    usable: tuple[float, float] = (-inf, inf)
    advice: str = ""
    brain_only: bool = False  # the limits are those of a human brain
    code: str = ""  # of its warning, which gives way to one of that code from a step

    def text(self, value: float) -> str:
        decimals = len(f"{self.step:g}".partition(".")[2])
        number = f"{round(value, decimals) + 0.0:.{decimals}f}".replace("-", "−")
        return number + self.unit if self.unit in ("", "%", "°", "/s") else f"{number} {self.unit}"

    @property
    def expected(self) -> str:
        if self.lowest == -inf:
            return "" if self.highest == inf else f"at most {self.text(self.highest)}"
        if self.highest == inf:
            return f"at least {self.text(self.lowest)}"
        return f"{self.text(self.lowest)} to {self.text(self.highest)}"

    @property
    def limits(self) -> tuple[float, ...]:
        return tuple(filter(isfinite, (self.lowest, self.highest)))

    def accepts(self, value: float | None) -> bool:
        return value is None or self.lowest <= value <= self.highest

    def rules_out(self, value: float) -> bool:
        return not self.usable[0] <= value <= self.usable[1]

    def finding(self, methods: list[str], statement: str, do_not_use: bool) -> Finding:
        """Its warning for these methods' maps, or with none for the scan."""
        evidence = {"measure": self.name, "methods": methods}
        return Finding(self.code, "out of range", evidence, self.advice, do_not_use, (), statement)


SCAN_MEASURES = (
    Measure(
        "snr",
        "Signal-to-noise ratio",
        "",
        "The first echo's median magnitude in the mask, over its noise.",
        code="low-snr",
        step=1,
        lowest=8,
        usable=(5, inf),
        advice="The scan is very noisy, so the map is grainy or smoothed, and small regions read "
        "too low. Use large regions only, and check the coil and the protocol.",
    ),
    Measure(
        "unreliable_phase_percent",
        "Unreliable phase",
        "%",
        "The share of the mask where the phase is over 0.5 rad from what its neighbours or the "
        "other echoes predict.",
        code="unreliable-phase",
        step=0.5,
        highest=20,
        usable=(-inf, 35),
        advice="Much of the mask has no usable phase. See where in the picture of fit quality: "
        "metal, motion, a bad coil combination or a mask that holds bone and air can cause it.",
    ),
    Measure(
        "echo_misfit_rad",
        "Disagreement between echoes",
        "rad",
        "The median distance of the echoes' phases from a straight line in time. It needs three "
        "echoes.",
        code="echo-misfit",
        step=0.01,
        highest=0.2,
        usable=(-inf, 0.2),
        advice="The phase does not grow evenly with echo time. Check each EchoTime in the "
        "sidecars, and that all echoes come from one scan.",
    ),
    Measure(
        "echo_shift_mm",
        "Shift between echoes",
        "mm",
        "The largest displacement between the images of two successive echoes. A small brain is "
        "scaled to an adult's first.",
        code="echo-shift",
        step=0.1,
        highest=1.0,
        usable=(-inf, 1.5),
        advice="The echoes do not line up, which draws false edges in the map. Check that they "
        "come from one scan and that none was resampled; if the head moved, leave the scan out.",
    ),
    Measure(
        "ghost_percent",
        "Ghosts",
        "%",
        "The ghosts in the air beside the object, over its signal, in the worst echo.",
        code="ghosts",
        step=0.5,
        highest=100 * MOST_HARMLESS,
        # The level is the finding's, which knows the weights that the echoes were given.
        advice="Motion or breathing has laid ripples and shadows over the maps. Look at the map, "
        "and if they show, repeat the scan or leave it out.",
    ),
    Measure(
        "r2star_median_per_s",
        "Median R2*",
        "/s",
        "The median R2* in the mask. It needs two echoes.",
        code="echo-scaling",
        step=1,
        # An adult at 3 T has about 20, and a newborn at 1.5 T about 5.
        lowest=3,
        advice="No brain's signal decays so slowly. The echoes' magnitudes were probably scaled "
        "apart, so R2* and T2* are wrong; χ suffers less. Export all echoes with one scaling.",
        brain_only=True,
    ),
    Measure(
        "mask_volume_ml",
        "Mask volume",
        "mL",
        "The volume of the brain or signal mask.",
        step=10,
    ),
    Measure(
        "scalp_percent",
        "Scalp in the mask",
        "%",
        "The share of directions in which the brain mask crosses dark bone into bright tissue.",
        code="scalp-in-mask",
        step=1,
        highest=20,
        usable=(-inf, 20),
        advice="The mask seems to hold skull and scalp, which spoil the whole map. Look at its "
        "outline; give a better mask with --derivatives, or use --mask signal if this is no head.",
        brain_only=True,
    ),
    Measure(
        "sign_evidence",
        "Evidence for the sign",
        "",
        "A standard score: positive when voxels that lose signal fast (veins, iron) come out "
        "paramagnetic with the sign that was used, negative when the map looks inverted.",
        code="phase-sign",
        step=0.5,
        lowest=-CLEAR_SCORE,
        usable=(-CLEAR_SCORE, inf),
        advice="The map looks inverted. Veins and the globus pallidus should be bright; if they "
        "are dark, run again with the opposite --phase-sign.",
        brain_only=True,
    ),
)

METHOD_MEASURES = (
    Measure(
        "coverage_percent",
        "Coverage",
        "%",
        "The share of the mask where the map has a value.",
        code="low-coverage",
        step=0.5,
        lowest=50,
        usable=(20, inf),
        advice="Most of the mask has no value, as happens in thin slabs and with wide erosion. "
        "Check each region's coverage before using it, or choose a method that erodes less.",
    ),
    Measure(
        "unexplained_field_percent",
        "Field left unexplained",
        "%",
        "The part of the measured field's detail that the field of the map does not reproduce. "
        "About a third is usual: white matter shifts the field in ways that no map explains.",
        code="unexplained-field",
        step=1,
        highest=65,
        usable=(-inf, 75),
        advice="The map does not reproduce the measured field, so its values are not to be "
        "trusted. Look for noise or sharp steps in the local field, and check any changed "
        "parameters.",
    ),
    Measure(
        "streaking",
        "Streaking",
        "",
        "The map's detail along the directions that streaks take, over that along the others. "
        "A true map gives about 1, and a smoothed one less.",
        code="streaking",
        step=0.02,
        highest=2.0,
        usable=(-inf, 3.0),
        advice="The map has streaks, which show as crosses in the coronal and sagittal views. "
        "Find their source (a bleed, air, the mask's edge) and avoid the regions they cross.",
        brain_only=True,
    ),
    Measure(
        "b0_mismatch_deg",
        "Error in the direction of B0",
        "°",
        "The angle between the main field's direction in the header and the one that the "
        "measured field shows, where it shows one clearly.",
        code="b0-mismatch",
        step=1,
        highest=9,  # in `benchmarks.verdicts`, nuclei are off by 10 ppb from about 12°
        usable=(-inf, 12),
        advice="The header's orientation does not match the data, which biases every value. "
        "This follows when images are reoriented or registered first: convert the DICOMs again.",
        brain_only=True,
    ),
    Measure(
        "chi_sd_ppm",
        "Spread of susceptibility",
        "ppm",
        "The standard deviation of the map.",
        code="chi-spread",
        step=0.001,
        lowest=0.008,
        highest=0.15,
        usable=(0.005, 0.15),
        advice="The values are not those of a brain. Check the echo times, the field strength and "
        "the mask, and that the scanner did not filter the phase.",
        brain_only=True,
    ),
)

MEASURES = {measure.name: measure for measure in (*SCAN_MEASURES, *METHOD_MEASURES)}


def finding_from_json(content: Mapping[str, Any]) -> Finding:
    """A measure's warning. Before format 3 it had a form of its own, and in format 1 no level."""
    if "code" in content:
        return Finding.from_json(content)
    statement, do_not_use = content["finding"].removesuffix("."), content.get("do_not_use", False)
    return MEASURES[content["measure"]].finding(content["methods"], statement, do_not_use)
