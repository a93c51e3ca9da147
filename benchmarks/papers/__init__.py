"""Each paper's experiment, rebuilt in simulation: ``python -m benchmarks.papers``.

A paper is one module with ``reproduce(quick: bool = False) -> Reproduction``. The quick form
is the same experiment on a coarse grid, which the tests run.
"""

METHODS = ("super", "lcu-sharp", "forward-fit", "differential", "harperella")
