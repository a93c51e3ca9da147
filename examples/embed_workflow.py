"""init_qsm_wf inside another workflow: python examples/embed_workflow.py ANAT_DIR OUTPUT_DIR"""

import sys
from pathlib import Path

from qsmprep.workflows import init_qsm_wf  # before Nipype: it turns Nipype's telemetry off

# isort: split
from nipype import DataSink, Node, SelectFiles, Workflow

anat, output = (Path(argument).absolute() for argument in sys.argv[1:])
patterns = {"magnitude": "*_part-mag_*.nii.gz", "phase": "*_part-phase_*.nii.gz"}
select = Node(SelectFiles(patterns, base_directory=anat, sort_filelist=True), "select")
qsm_wf = init_qsm_wf(omp_nthreads=2)
qsm_wf.inputs.inputnode.echo_times = [0.005, 0.012, 0.019]
qsm_wf.inputs.inputnode.field_strength = 3.0
sink = Node(DataSink(base_directory=str(output)), "sink")

workflow = Workflow("my_study", base_dir=output / "work")
workflow.connect([
    (select, qsm_wf, [("magnitude", "inputnode.magnitude"), ("phase", "inputnode.phase")]),
    (qsm_wf, sink, [("outputnode.chi", "qsm.@chi"), ("outputnode.mask", "qsm.@mask")]),
])  # fmt: skip
workflow.run()
