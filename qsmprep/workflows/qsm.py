"""The chain from echoes to susceptibility, for embedding in another pipeline."""

from collections.abc import Mapping
from math import prod
from typing import Any, Literal

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline.engine import Node, Workflow

from qsmprep.errors import SetupError
from qsmprep.interfaces.ports import PORTS, ListOutputs
from qsmprep.methods.parameters import checked
from qsmprep.methods.recipe import ByStep, MaskKind, PhaseSign, make_recipe
from qsmprep.scans.scan import InputOptions
from qsmprep.workflows.nodes import Budget, Graph
from qsmprep.workflows.steps import Steps


def init_qsm_wf(
    *,
    method: str = "default",
    unwrap: str | None = None,
    background: str | None = None,
    inversion: str | None = None,
    mask_kind: MaskKind = "brain",
    phase_sign: PhaseSign = "auto",
    reference: Literal["brain", "none"] = "brain",
    parameters: ByStep | None = None,
    input_options: Mapping[str, Any] | None = None,
    omp_nthreads: int = 1,
    shape: tuple[int, int, int, int] = (256, 256, 176, 5),
    name: str = "qsm_wf",
    as_published: bool = False,
    separate_sources: bool = False,
) -> Workflow:
    """Map susceptibility from one gradient-echo scan. It needs no BIDS dataset.

    Parameters
    ----------
    method : str
        A whole method, as for ``--method``.
    unwrap, background, inversion : str, optional
        A step in place of the method's own.
    mask_kind : {"brain", "signal"}
        Extract the brain, or take all that has signal, as in a phantom.
    phase_sign : {"auto", "+1", "-1"}
        What the phase is multiplied by. ``"auto"`` reads it from a brain's veins and iron.
    reference : {"brain", "none"}
        Set the mean over the mask to 0, or leave the map as the inversion gave it.
    parameters : dict, optional
        Each step's own by step, as in ``{"vsharp": {"threshold": 0.03}}``.
    input_options : dict, optional
        The keys of the configuration's ``[input]`` section.
    omp_nthreads : int
        The threads of one node.
    shape : tuple of int
        The scan's size, with the echoes last. It only sets each node's ``mem_gb``.
    name : str
        The workflow's name.
    as_published : bool
        Run the method with its paper's settings, as for ``--as-published``.
    separate_sources : bool
        Also split the map into its paramagnetic and its diamagnetic part.

    Returns
    -------
    nipype.pipeline.engine.Workflow
        Its ``inputnode`` and ``outputnode`` have the fields below. Images are NIfTI files.

    Raises
    ------
    SetupError
        If a choice or a parameter is unknown or out of range.

    Notes
    -----
    .. rubric:: Inputs

    magnitude, phase
        One file an echo, or one 4D file each. The phase may have any scanner's scale.
    echo_times
        In seconds, in the order of the files.
    field_strength
        In tesla.
    mask
        Optional; without it the brain is extracted.
    r2
        Optional, for ``separate_sources``: an R2 map in 1/s on any grid. It is registered.

    .. rubric:: Outputs

    chi, chi_mask
        Susceptibility in ppm, and where it has a value.
    total_field, weights, local_field, local_mask
        Fields in ppm; undefined for a method that does not pass through them.
    mask
        The brain or signal mask.
    r2star, t2star
        In 1/s and in s; undefined for one echo.
    paramagnetic, diamagnetic, separation_mask
        With ``separate_sources``: the two parts of ``chi`` in ppm, and where they have a value.
        Where they cannot be made they are undefined, and ``decisions`` says why.
    products
        The file of every product by its name, also of a plug-in's.
    decisions
        The findings about the scan and of each step, with their codes, evidence and any warning.

    References
    ----------
    Gorgolewski K, Burns CD, Madison C, et al. Frontiers in Neuroinformatics 2011;5:13.

    Bilgic B, Costagli M, Chan KS, et al. Magnetic Resonance in Medicine 2024;91:1834.
    """
    if reference not in ("brain", "none"):
        raise SetupError(f"The reference is {reference!r}; make it 'brain' or 'none'.")
    given = dict(parameters or {})
    recipe = make_recipe(
        [method],
        unwrap=unwrap,
        background=background,
        inversion=inversion,
        mask=mask_kind,
        phase_sign=phase_sign,
        # SWI has no output of its own here, so it is made only if it is asked for.
        parameters=given | {"swi": {"enabled": False, **given.get("swi", {})}},
        as_published=as_published,
        separate_sources=separate_sources,
        input_options=checked(InputOptions, input_options or {}, "input_options"),
    )
    recipe = recipe if recipe.wants_r2 else recipe.without_r2()
    workflow, (chain,) = Workflow(name), recipe.chains
    steps = Steps(Graph(workflow, Budget(omp_nthreads, prod(shape[:3]), shape[3])), recipe)
    steps.add_scan()
    steps.add_shared_maps()
    made = [*steps.add_own_maps(chain, steps.add_chain(chain), reference), *steps.shared.values()]
    listing = steps.graph.add(ListOutputs(), "outputs", "", made, threaded=False)

    inputs = ["magnitude", "phase", "echo_times", "field_strength", "mask", "r2"]
    inputnode = Node(IdentityInterface(fields=inputs, mandatory_inputs=False), "inputnode")
    outputnode = Node(
        IdentityInterface(fields=[*PORTS, "mask"], mandatory_inputs=False), "outputnode"
    )
    for source, port in zip(inputs, ["magnitude_files", "phase_files", *inputs[2:4]], strict=False):
        workflow.connect(inputnode, source, steps.read, port)
    if "r2" in steps.shared:
        workflow.connect(inputnode, "r2", steps.shared["r2"], "r2_source")
    workflow.connect([
        (inputnode, steps.mask, [("mask", "given_mask")]),
        (steps.mask, outputnode, [("mask", "mask")]),
        (listing, outputnode, [(port, port) for port in PORTS]),
    ])  # fmt: skip
    return workflow
