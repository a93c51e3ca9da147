"""What a row of the table, or of a plug-in, says."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

from qsmprep.core.products import Product
from qsmprep.methods.products import CHI, LOCAL_FIELD, TOTAL_FIELD

Form = Literal["phase", "total field", "local field", "susceptibility"]
Stage = Literal[
    "loading",
    "correction",
    "mask",
    "sign",
    "exclusion",
    "unwrap",
    "background",
    "inversion",
    "reference",
    "map",
]

FORMS: tuple[Form, ...] = ("phase", "total field", "local field", "susceptibility")
# A method is a chain of these stages. Each goes from one of the forms to the next.
CHAIN: dict[Stage, Product] = {"unwrap": TOTAL_FIELD, "background": LOCAL_FIELD, "inversion": CHI}
FIELDS = {"field", "total_field", "local_field"}  # the first is whichever came last
# What a step's function may take, besides any product by its name.
DATA = (
    *("echoes", "field", "mask", "grid", "affine", "weights", "labels"),
    *("echo_times_s", "field_strength_t", "is_brain", "slices", "geometry", "r2_source"),
)


@dataclass(frozen=True)
class Step:
    """Something that changes data.

    Parameters
    ----------
    name : str
        In lower case, with hyphens.
    function : callable
        Its positional arguments name the data that it needs, and its keyword-only arguments are
        its parameters. It returns an array, an array with its mask, or an `Estimate`.
    stage : str
        ``"unwrap"``, ``"background"`` or ``"inversion"``; or ``"map"``, for a further map. That is
        made for each method if it takes χ or a field, and otherwise once for the scan.
    sentence : str
        For the methods paragraph, without a full stop. ``{names}`` are its parameters.
    citations : tuple of str
        Its papers, each as it is to be printed.
    volumes : float
        Its peak memory beyond its input, in float32 volumes of the scan's size.
    products : tuple of Product
        A map's products, or what another step makes beyond its stage's own.
    least_echoes : int
        With fewer, a map is left out without a warning.
    """

    name: str
    function: Callable[..., Any] | str  # the table's are "module:function", imported on first use
    stage: Stage
    sentence: str = ""
    citations: tuple[str, ...] = ()  # the table's are keys of `citations`
    _: KW_ONLY
    volumes: float = 20
    products: tuple[Product, ...] = ()
    least_echoes: int = 1
    # The rest is not public.
    enabled: bool = True  # unless the user says otherwise
    title: str = ""  # while it runs, if not that of its first product
    from_phase: bool = False  # it does the work of the stages before its own too
    follows_brain_size: bool = False  # it gets the grid on which the brain has an adult's size
    models_air: bool = False  # so metal and voids stay in its mask
    trims_surface: bool = False  # it does not define a surface of its own
    without_exclusions: Mapping[str, Any] = field(default_factory=dict)  # keeps all of the mask
    warning_in_a_brain: str = ""
    input_key: str = ""  # the key of [input] that switches it too
    origin: str = ""  # the package and version of a plug-in
    digest: str = ""  # of a plug-in's code, which is edited more often than its version

    @property
    def is_in_chain(self) -> bool:
        return self.stage in CHAIN

    @property
    def has_switch(self) -> bool:
        """The others are chosen by a flag, and something must always do their work."""
        return not self.is_in_chain and self.stage not in ("mask", "reference")

    @property
    def gives(self) -> Form:
        return FORMS[list(CHAIN).index(self.stage) + 1]

    @property
    def takes(self) -> Form:
        return "phase" if self.from_phase else FORMS[list(CHAIN).index(self.stage)]

    @property
    def makes(self) -> tuple[Product, ...]:
        return (CHAIN[self.stage], *self.products) if self.is_in_chain else self.products


@dataclass(frozen=True)
class Method:
    """A chain of steps from the phase to susceptibility, for ``--method``.

    Parameters
    ----------
    name : str
        In lower case, with hyphens.
    steps : tuple of str
        Their names, in order.
    parameters : dict
        By step, where they differ from its defaults.
    mask : {"brain", "signal"}
        The mask that it works in.
    """

    name: str
    steps: tuple[str, ...]
    parameters: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    mask: Literal["brain", "signal"] = "brain"


def desc_label(desc: str | None, method: str) -> str:
    """``local`` for the default method, and ``local+lcusharp`` for another."""
    return "+".join(filter(None, (desc, "" if method == "default" else method.replace("-", ""))))
