"""Whether an image or a sidecar is as long as it should be."""

import gzip
import os
import zlib
from math import prod
from pathlib import Path

import nibabel as nib

from qsmprep.dicom.locations import GZIP_MAGIC

_HEADER_BYTES = 348


def full_length(start: bytes) -> int | None:
    """The bytes of a NIfTI file that begins so, or None if not even its header is there."""
    if len(start) < _HEADER_BYTES:
        return None
    header = nib.Nifti1Header(start[:_HEADER_BYTES], check=False)
    if header["sizeof_hdr"] != _HEADER_BYTES:
        return 0  # another format, so none of ours
    return int(header["vox_offset"]) + prod(header.get_data_shape()) * int(header["bitpix"]) // 8


def is_cut(path: Path) -> bool:
    """Neither a user's edit counts, nor the link or the pointer that DataLad leaves for a file."""
    if not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        start = file.read(2)
        if not start.strip(b"\0"):  # a crash leaves nothing, or zeros
            return True
        if path.suffix == ".json":
            return start.startswith(b"{") and not file.read().rstrip().endswith(b"}")
        if start != GZIP_MAGIC:
            return False
    try:
        with gzip.open(path) as image, path.open("rb") as packed:
            needed = full_length(image.read(_HEADER_BYTES))
            # A gzip file ends with its length, which spares unpacking the sound ones.
            packed.seek(-4, os.SEEK_END)
            if needed == int.from_bytes(packed.read(), "little"):
                return False
            return needed is None or image.seek(0, os.SEEK_END) < needed
    except (EOFError, gzip.BadGzipFile, zlib.error):
        return True
