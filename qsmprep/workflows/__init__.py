"""Nipype workflows: wiring only. ``init_qsm_wf`` is public."""

from qsmprep.workflows.qsm import init_qsm_wf

__all__ = ["init_qsm_wf"]
