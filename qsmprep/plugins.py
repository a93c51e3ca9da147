"""What a step of your own is written with."""

from qsmprep.core.findings import Finding
from qsmprep.core.products import Product
from qsmprep.core.types import Echoes, Estimate, Grid
from qsmprep.methods.declarations import Method, Step

__all__ = ["Echoes", "Estimate", "Finding", "Grid", "Method", "Product", "Step"]
