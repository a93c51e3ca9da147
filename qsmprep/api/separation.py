"""The public function for source separation."""

from typing import Any

from nibabel import Nifti1Image

from qsmprep.api.choices import warn_caller
from qsmprep.files.images import ImageLike, to_image
from qsmprep.scans.separation import separate_images


def separate_sources(
    chi: ImageLike,
    r2star: ImageLike,
    mask: ImageLike,
    field_strength: float,
    r2: ImageLike | None = None,
    **parameters: Any,
) -> tuple[Nifti1Image, Nifti1Image]:
    """Split susceptibility into its paramagnetic and its diamagnetic part.

    Parameters
    ----------
    chi : image or path
        Susceptibility in ppm. Its mean over the mask is taken as zero, whatever its reference;
        ``zero="reference"`` keeps its own.
    r2star : image or path
        R2* in 1/s on the same grid, such as from `map_r2star`.
    mask : image or path
        Where ``chi`` has a value.
    field_strength : float
        In tesla.
    r2 : image or path, optional
        R2 in 1/s, with 0 or NaN where it is unknown. On the same grid it is used as it is; on
        another it is rigidly registered to R2*. Without it, R2 is assumed to follow R2*.
    **parameters
        Those of the step ``separation``, such as ``r2prime_relaxivity``.

    Returns
    -------
    para, dia : nibabel.Nifti1Image
        In ppm: one is 0 or more, the other 0 or less, and their sum is ``chi`` less its zero. Both
        are 0 where any input has no value.

    Raises
    ------
    InputError
        If a map's values do not fit its units, or R2 is above R2* in much of the mask.
    SetupError
        If a parameter is unknown or out of range.

    Warns
    -----
    UserWarning
        If R2 covers only part of the mask, is often above R2*, or could not be registered.

    References
    ----------
    Shin HG, Lee J, Yun YH, et al. NeuroImage 2021;240:118371.

    Dimov AV, Nguyen TD, Gillen KM, et al. Journal of Neuroimaging 2022;32:852.

    Kim M, Ji S, Kim J, et al. Human Brain Mapping 2025;46:e70136.
    """
    parts, geometry = separate_images(chi, r2star, mask, field_strength, r2, parameters)
    warn_caller(parts.findings)
    return to_image(parts.values, geometry), to_image(parts.others["diamagnetic"], geometry)
