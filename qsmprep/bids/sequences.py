"""Sequences whose phase cannot give a map, told by their names and sidecars."""

import re
from collections.abc import Sequence

from qsmprep.bids.layout import unpadded
from qsmprep.bids.sidecars import Described
from qsmprep.scans.parameters import LONGEST_ECHO_S

GRE_SUFFIXES = ("MEGRE", "T2starw", "GRE", "swi")
SPIN_ECHO = "a spin echo's phase holds no field"

_USUALLY_SPIN_ECHO = ("T2w", "FLAIR", "PDT2", "inplaneT2", "IRT1")
_INVERSION_SUFFIXES = ("MP2RAGE", "UNIT1", "IRT1")
_BALANCED = re.compile(r"tfi[23]d|ci3d|trufi|fiesta|b-?[ft]fe|bssfp", re.IGNORECASE)
_VELOCITY_ENCODED = re.compile(r"\d_?v\d+")  # Siemens: fl2d1_v150in
# Anatomical scans have their one echo sooner, and scans for susceptibility at 10 ms or later.
_SHORTEST_LONE_ECHO_S = 0.008


def why_no_map(files: Sequence[Described]) -> str | None:
    """The reason to leave an acquisition out, if there is one."""
    name = files[0].image.name

    def text(*keys: str) -> str:
        return " ".join(file.text(key) for file in files for key in keys)

    codes = set(re.findall("[A-Z]+", text("ScanningSequence")))
    if "GR" not in codes and ("SE" in codes or name.suffix in _USUALLY_SPIN_ECHO):
        return SPIN_ECHO
    sequence = text("SequenceName", "PulseSequenceName")
    if _BALANCED.search(sequence):
        return "a balanced sequence's phase does not follow the field"
    if _VELOCITY_ENCODED.search(sequence):
        return "the phase of a flow measurement holds the velocity"
    if unpadded(name.labels.get("inv")) == "1":
        return "at the first inversion time, tissues near their null flip the phase"

    # Differences between echoes cancel the coil's phase, and a scan named for QSM is meant for it.
    times_s = [t if t < LONGEST_ECHO_S else t / 1000 for t in files[0].numbers("EchoTime")]
    echoes = {unpadded(file.image.name.labels.get("echo")) for file in files}
    if len(times_s) > 1 or len(echoes) > 1 or name.suffix in GRE_SUFFIXES:
        return None
    is_inverted = name.suffix in _INVERSION_SUFFIXES or "inv" in name.labels or "IR" in codes
    if is_inverted or files[0].numbers("InversionTime"):
        return "with one echo after an inversion, the coil's phase hides the field"
    if any(time < _SHORTEST_LONE_ECHO_S for time in times_s):
        return (
            f"a {name.suffix} scan with one echo under {1000 * _SHORTEST_LONE_ECHO_S:g} ms has "
            "more of the coil's phase than of the field's; name it T2starw to use it regardless"
        )
    return None
