"""Where the brain is, and where there is signal."""

from qsmprep.core.masking.plausibility import mask_warnings

__all__ = ["mask_warnings"]
