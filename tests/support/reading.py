"""Reading a simulated head as the command would, and comparing it with the truth."""

import nibabel as nib
import numpy as np

from qsmprep.bids.discovery import find_acquisitions
from qsmprep.core.background.vsharp import vsharp
from qsmprep.core.phase.echo_fit import fit_field
from qsmprep.scans.reading import read_images, read_scan
from qsmprep.scans.scan import InputOptions
from tests.support.datasets import FREQUENCY_MHZ


def read(root, **options):
    settings = InputOptions(**options)
    (acquisition,) = find_acquisitions(root, options=settings).acquisitions
    assert acquisition.problem is None
    return read_scan(acquisition.scan, settings)


def images(head):
    stored = np.moveaxis(head.signal, 0, -1)
    return [nib.Nifti1Image(part(stored), head.affine) for part in (np.abs, np.angle)]


def read_head(head, **options):
    return read_images(*images(head), head.times_s, FREQUENCY_MHZ, InputOptions(**options))


def finding(reading, topic):
    (found,) = (finding for finding in reading.findings if finding.topic == topic)
    return found


def warned_topics(reading):
    return [finding.topic for finding in reading.findings if finding.warning]


def warnings_in(estimate):
    return [finding.warning for finding in estimate.findings if finding.warning]


def local_field_error(echoes, head):
    """The distance from the clean scan's local field, relative to that field."""
    local, clean = (
        vsharp(fit_field(scan, head.mask, head.grid).values, head.mask, head.grid).values
        for scan in (echoes, head.echoes())
    )
    return np.linalg.norm(local - clean) / np.linalg.norm(clean)
