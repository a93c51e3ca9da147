"""The default chain's accuracy on a whole head, and the scorer that measures it."""

import nibabel as nib
import numpy as np
import pytest

from benchmarks.accuracy import Figures, missed, reconstruct
from benchmarks.score import score


def test_the_default_keeps_its_accuracy_at_2_mm(simulated_head):
    dataset = simulated_head("small")
    found = score(dataset, reconstruct(dataset))
    # Flat tissue rewards smoothing: a map that halved all weak contrast reached 0.66 and 53. The
    # linear part keeps that contrast, and so also this head's noise and white-matter shifts.
    assert not missed(found, Figures(xsim=0.62, nrmse=61, nuclei_ppb=4.5)), found


def test_the_scorer_ignores_the_reference_but_not_scale_or_erosion(simulated_head):
    dataset = simulated_head("small")
    truth = nib.load(dataset / "derivatives/truth/chi.nii.gz").get_fdata()
    perfect = Figures(xsim=1, nrmse=0, nuclei_ppb=0)
    assert not missed(score(dataset, np.where(truth, truth + 1, 0)), perfect)
    halved = score(dataset, truth / 2)
    assert (halved["nrmse"], halved["slope"]) == pytest.approx((50, 0.5))
    truth[:30] = 0
    assert {"XSIM", "NRMSE", "coverage"} <= set(missed(score(dataset, truth), perfect))
