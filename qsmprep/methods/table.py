"""Every step and every method, one row each. Within a stage, steps run in this order.

The command line's choices, the workflow, the configuration's keys, the outputs, the sidecars and
the methods paragraph all come from these rows. This module imports no numerical library.
"""

from functools import partial

from qsmprep.core.products import Product
from qsmprep.methods import products
from qsmprep.methods.declarations import Method, Stage, Step

_scaled = partial(Step, follows_brain_size=True)

_SCAN_STEPS = (
    Step(
        "filled-background",
        "core.checks.invalid_voxels:find_filled",
        "loading",
        "Voxels whose phase the scanner had filled with one code were given no weight",
        input_key="ignore_filled_background",
    ),
    Step(
        "slice-alternation",
        "scans.corrections:slice_alternation",
        "correction",
        "Half a turn of phase on every other slice was removed",
        input_key="correct_slice_alternation",
    ),
    Step(
        "slice-offsets",
        "scans.corrections:offsets_of_slices",
        "correction",
        "Offsets of phase between slices were removed",
        input_key="correct_slice_offsets",
    ),
    Step("phase-filter", "scans.corrections:phase_filter", "correction"),
    Step(
        "bipolar-ramp",
        "scans.corrections:bipolar_ramp",
        "correction",
        "A ramp of phase between odd and even echoes was removed",
        input_key="correct_bipolar_ramp",
    ),
    Step(
        "echo-offsets",
        "scans.corrections:offsets_of_echoes",
        "correction",
        "Offsets of phase of single echoes were removed",
        input_key="correct_echo_offsets",
    ),
    Step(
        "echo-scaling",
        "scans.magnitudes:echo_scaling",
        "correction",
        "The echoes' magnitudes were brought to one scale by their noise",
        input_key="correct_echo_scaling",
    ),
    Step(
        "ghosts",
        "scans.magnitudes:ghosted_echoes",
        "correction",
        "The phase of echoes with ghosts was given less weight",
        input_key="downweight_ghosted_echoes",
    ),
    Step(
        "brain-mask",
        "core.masking.brain:brain_mask",
        "mask",
        "The brain was cut from the bias-corrected magnitude along the surface of least signal",
        ("sadananthan2010",),
    ),
    Step(
        "signal-mask",
        "core.masking.signal:signal_mask",
        "mask",
        "All voxels with signal were included, without brain extraction",
    ),
    Step(
        "phase-sign",
        "scans.corrections:phase_sign",
        "sign",
        "The stored phase was negated, to make iron positive",
    ),
    Step("exclusions", "methods.exclusions:exclude", "exclusion"),
)

_CHAIN_STEPS = (
    _scaled(
        "best-path",
        "core.phase.echo_fit:fit_field",
        "unwrap",
        "The phase was unwrapped along a best-quality path, and the field was fitted with "
        "magnitude weighting, after the coil phase was removed",
        ("abdulrahman2007", "bilgic2024"),
        volumes=10,
    ),
    _scaled(
        "laplacian",
        "core.phase.echo_combination:laplacian_field",
        "unwrap",
        "The phase was unwrapped by inverting its Laplacian",
        ("schofield2003",),
        volumes=12,
    ),
    _scaled(
        "super",
        "core.phase.super:super_field",
        "unwrap",
        "The phase was unwrapped, and the global inhomogeneity removed, with a polynomial of "
        "degree {degree} fitted to its wrapped differences (SUPER)",
        ("yang2018",),
        volumes=16,
        products=(products.INHOMOGENEITY,),
    ),
    _scaled(
        "vsharp",
        "core.background.vsharp:vsharp",
        "background",
        "Unreliable surface voxels were dropped, and the background field was removed with "
        "spherical means of varying radius (V-SHARP), keeping the field's Laplacian at the surface",
        ("schweser2011", "wu2012"),
        volumes=9,
        trims_surface=True,
        without_exclusions={"least_weight": 0.0},
    ),
    _scaled(
        "sharp",
        "core.background.sharp:sharp",
        "background",
        "The background field was removed by SHARP (radius {radius_mm} mm, threshold {threshold})",
        ("schweser2011",),
        volumes=8,
    ),
    _scaled(
        "resharp",
        "core.background.resharp:resharp",
        "background",
        "The background field was removed by regularised SHARP (RESHARP, radius {radius_mm} mm)",
        ("sun2014",),
        volumes=10,
    ),
    _scaled(
        "pdf",
        "core.background.pdf:pdf",
        "background",
        "The background field was removed by projection onto dipole fields (PDF)",
        ("liu2011",),
        volumes=20,
    ),
    _scaled(
        "lbv",
        "core.background.lbv:lbv",
        "background",
        "The background field was removed by solving the Laplacian boundary value problem (LBV)",
        ("zhou2014",),
        volumes=11,
    ),
    _scaled(
        "homodyne",
        "core.background.homodyne:homodyne",
        "background",
        "The phase was high-pass filtered by homodyne division (window of {window} samples)",
        ("haacke2004",),
        volumes=12,
        from_phase=True,
    ),
    _scaled(
        "lcu-sharp",
        "core.background.lcu_sharp:lcu_sharp",
        "background",
        "The local field was taken from the wrapped phase by SHARP with local complex "
        "unwrapping (radius {radius_mm} mm, threshold {threshold})",
        ("liu_lcu", "schweser2011"),
        volumes=12,
        from_phase=True,
    ),
    Step(
        "forward-fit",
        "core.background.forward_fit:forward_fit",
        "background",
        "The field of the object's geometry and an eddy-current polynomial of degree {degree} "
        "were fitted together to the unwrapped phase, and removed",
        ("liu_forward",),
        volumes=40,
        warning_in_a_brain="forward-fit is meant for a specimen in gel. In a head it leaves much "
        "of the background in the map: do not report its values.",
        from_phase=True,
        models_air=True,
    ),
    _scaled(
        "harperella",
        "core.background.harperella:harperella",
        "background",
        "The phase was unwrapped and its background removed in one step by HARPERELLA "
        "(radius {radius_mm} mm, without the outer {peel_mm} mm)",
        ("li2014",),
        volumes=20,
        from_phase=True,
    ),
    _scaled(
        "weak-harmonic",
        "core.inversion.weak_harmonic:weak_harmonic",
        "inversion",
        "Susceptibility was found by an edge-weighted total-variation dipole inversion with a "
        "harmonic remainder, regularised by the error measured on the dipole's zero cone, and a "
        "linear filter inverted the residual",
        ("milovic2019",),
        volumes=28,
    ),
    _scaled(
        "tkd",
        "core.inversion.tkd:tkd",
        "inversion",
        "Susceptibility was found by thresholded k-space division (TKD, threshold {threshold})",
        ("shmueli2009",),
        volumes=8,
    ),
    _scaled(
        "ilsqr",
        "core.inversion.ilsqr:ilsqr",
        "inversion",
        "Susceptibility was found by LSQR, with streaks estimated and removed (iLSQR)",
        ("li2015",),
        volumes=38,
    ),
    _scaled(
        "tgv",
        "core.inversion.tgv:tgv",
        "inversion",
        "Susceptibility was found by a dipole inversion regularised with second-order total "
        "generalised variation (TGV)",
        ("bilgic2015",),
        volumes=38,
    ),
    _scaled(
        "medi",
        "core.inversion.medi:medi",
        "inversion",
        "Susceptibility was found by nonlinear morphology-enabled dipole inversion (MEDI)",
        ("liu2013",),
        volumes=26,
    ),
    _scaled(
        "differential",
        "core.inversion.differential:differential",
        "inversion",
        "Susceptibility was found from the Laplacian of the wrapped phase in one nonlinear, "
        "edge-weighted solve (differential QSM)",
        ("liu_differential",),
        volumes=45,
        from_phase=True,
        models_air=True,
    ),
    Step("ventricles", "core.reference:find_ventricles", "reference"),
)

_MAP_STEPS = (
    Step(
        "r2star",
        "core.contrasts.relaxometry:fit_r2star",
        "map",
        volumes=6,
        products=(products.R2STAR, products.T2STAR),
        least_echoes=2,
    ),
    _scaled(
        "swi",
        "core.contrasts.swi:susceptibility_weighted",
        "map",
        "A susceptibility-weighted image was made from the high-pass filtered phase",
        ("haacke2004",),
        volumes=10,
        products=(products.SWI,),
    ),
    _scaled(
        "minip",
        "core.contrasts.swi:minimum_intensity_projection",
        "map",
        "Its minimum intensity was projected over a sliding slab",
        volumes=8,
        products=(products.MINIP,),
    ),
    # A spin-echo scan has up to some 30 echoes, but on fewer slices.
    Step("r2", "scans.r2:r2_on_scan", "map", volumes=24, products=(products.R2,)),
    Step(
        "separation",
        "core.separation.sources:separate",
        "map",
        volumes=10,
        products=(products.PARAMAGNETIC, products.DIAMAGNETIC),
        enabled=False,
        title="source separation",
    ),
)

_METHODS = (
    Method("default", ("best-path", "vsharp", "weak-harmonic")),
    Method("super", ("super", "sharp", "tgv"), {"sharp": {"radius_mm": 3.3}}),
    Method("lcu-sharp", ("lcu-sharp", "tkd")),
    Method("forward-fit", ("forward-fit", "tkd")),
    Method("differential", ("differential",), mask="signal"),
    Method("harperella", ("harperella", "ilsqr")),
)

STEPS = {step.name: step for step in (*_SCAN_STEPS, *_CHAIN_STEPS, *_MAP_STEPS)}
METHODS = {method.name: method for method in _METHODS}
PRODUCTS: dict[str, Product] = {
    product.name: product
    for product in (products.MAGNITUDE, *(own for step in STEPS.values() for own in step.makes))
}


def steps_of(stage: Stage) -> list[str]:
    return [step.name for step in STEPS.values() if step.stage == stage]
