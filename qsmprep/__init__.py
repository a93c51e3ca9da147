"""Quantitative susceptibility mapping from gradient-echo MRI."""

import os
from typing import TYPE_CHECKING, Any

# Nipype reads these on import; without them it contacts a telemetry host.
os.environ.setdefault("NIPYPE_NO_ET", "1")
os.environ.setdefault("NO_ET", "1")

if TYPE_CHECKING:
    from qsmprep.api import invert, map_field, map_r2star, remove_background, separate_sources

__version__ = "0.3.0"
__all__ = [
    "__version__",
    "invert",
    "map_field",
    "map_r2star",
    "remove_background",
    "separate_sources",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `qsmprep --help` imports no numerical library.
    if name in __all__:
        from qsmprep import api

        return getattr(api, name)
    raise AttributeError(f"module 'qsmprep' has no attribute {name!r}")
