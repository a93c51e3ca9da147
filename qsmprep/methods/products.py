"""The images that qsmprep's own steps make."""

from qsmprep.core.products import Product

CHI = Product(
    "chi",
    "Susceptibility",
    "Chimap",
    "ppm",
    "Magnetic susceptibility; iron is positive. 0 where it has no value.",
    mask="qsm",
    window=(-0.1, 0.2),
    caption="Iron and veins are bright; white matter and calcium are darker. In a good map the "
    "globus pallidus, red nucleus and substantia nigra stand out, and there are no diagonal "
    "streaks, no broad shadows and no bright or dark rim.",
    caption_for_objects="Paramagnetic material (iron, air) is bright, and diamagnetic material "
    "(calcium) is dark. In a good map uniform parts are flat, with no diagonal streaks and no "
    "broad shadows.",
)
_WITHOUT_R2 = (
    "Unless the methods text names an R2 map or a spin-echo scan, R2 was not measured but assumed "
    "to follow R2*, so oedema or any other change in R2 appears as a change in both parts."
)
PARAMAGNETIC = Product(
    "paramagnetic",
    "Paramagnetic part of χ",
    "Chimap",
    "ppm",
    "The paramagnetic part of susceptibility, such as iron's: at least 0.",
    desc="paramagnetic",
    mask="separation",
    window=(0.0, 0.15),
    column="para",
    caption="Mostly iron. The deep nuclei and veins should be bright, and white matter dim. A "
    "patch that is bright both here and in the diamagnetic part is fast decay that χ does not "
    f"explain: next to air or the surface, do not trust it. {_WITHOUT_R2}",
    caption_for_objects="Sources such as iron. The constants are those of brain tissue, unless "
    f"you set your own. {_WITHOUT_R2}",
)
DIAMAGNETIC = Product(
    "diamagnetic",
    "Diamagnetic part of χ",
    "Chimap",
    "ppm",
    "The diamagnetic part of susceptibility, such as myelin's: at most 0.",
    desc="diamagnetic",
    mask="separation",
    window=(0.0, -0.075),
    column="dia",
    caption="Mostly myelin, and calcium. Its values are negative, and are shown by their size: "
    "white matter should be bright, and the cortex and fluid dark. The two parts add up to χ. "
    "White matter's value also depends on the direction of its fibres.",
    caption_for_objects="Sources such as calcium. Its values are negative, and are shown by their "
    "size. The two parts add up to χ.",
)
R2STAR = Product(
    "r2star",
    "R2*",
    "R2starmap",
    "1/s",
    "The rate of decay R2*.",
    caption="How fast the signal decays. Iron-rich nuclei and veins are bright, and should be "
    "bright in χ too; fluid is dark. Any brightness next to the sinuses is left over from the "
    "field of air, and is not the tissue's.",
    caption_for_objects="How fast the signal decays. It is high in and around iron, calcium and "
    "air.",
)
T2STAR = Product("t2star", "T2*", "T2starmap", "s", "T2*, the inverse of R2*.", uses=())
R2 = Product(
    "r2",
    "R2",
    "R2map",
    "1/s",
    "The rate of decay R2, on the gradient echoes' grid. 0 where it has no value.",
    uses=(),
)
SWI = Product(
    "swi", "SWI", "T2starw", "arbitrary", "Susceptibility-weighted image.", "swi", uses=("export",)
)
MINIP = Product(
    "minip",
    "minIP",
    "T2starw",
    "arbitrary",
    "Minimum-intensity projection of the SWI.",
    desc="minIP",
    uses=(),
)
MAGNITUDE = Product(
    "magnitude",
    "Magnitude",
    "magnitude",
    "arbitrary",
    "The magnitude that goes with the field maps.",
    folder="fmap",
    uses=(),
)
TOTAL_FIELD = Product(
    "total_field",
    "Total field",
    "fieldmap",
    "Hz",
    "The total field.",
    desc="total",
    folder="fmap",
    uses=("report",),
    caption="The unwrapped field. It should be smooth, and strongest near air, such as the "
    "sinuses and the ear canals. A patch with a sharp border is an error of unwrapping.",
)
LOCAL_FIELD = Product(
    "local_field",
    "Local field",
    "fieldmap",
    "Hz",
    "The local field.",
    desc="local",
    folder="fmap",
    window=(-0.05, 0.05),
    uses=("report",),
    caption="What is left when the field of sources outside the mask is removed. It should show "
    "fine detail on an even grey, with no broad shading and no strong rim.",
)
INHOMOGENEITY = Product(
    "inhomogeneity",
    "Global inhomogeneity",
    "fieldmap",
    "Hz",
    "The global inhomogeneity that SUPER fitted and removed.",
    desc="inhomogeneity",
    folder="fmap",
    uses=(),
)


def mask_product(kind: str) -> Product:
    description = f"1 inside the {kind} mask, and 0 outside."
    return Product(
        f"{kind}_mask", f"{kind.title()} mask", "mask", "arbitrary", description, kind, uses=()
    )
