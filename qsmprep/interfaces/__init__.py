"""Nipype interfaces. Those in ``__all__`` are public."""

from qsmprep.interfaces.chain import Invert, MapField, RemoveBackground
from qsmprep.interfaces.maps import FitR2star, MakeSwi, SeparateSources
from qsmprep.interfaces.scan import CheckSign, MakeMask, ReadScan

__all__ = [
    "CheckSign",
    "FitR2star",
    "Invert",
    "MakeMask",
    "MakeSwi",
    "MapField",
    "ReadScan",
    "RemoveBackground",
    "SeparateSources",
]
