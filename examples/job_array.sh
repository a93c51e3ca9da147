#!/usr/bin/env bash
# Submit one Slurm task a subject, and then the group level.
#
#   job_array.sh BIDS_DIR OUTPUT_DIR [QSMPREP_OPTION...]
#
# To use a container: QSMPREP="apptainer run -B /project qsmprep.sif" job_array.sh ...
set -euo pipefail
export BIDS_DIR=$1 OUTPUT_DIR=$2 QSMPREP=${QSMPREP:-qsmprep}
shift 2
subjects=("$BIDS_DIR"/sub-*/)

# qsmprep keeps to each task's CPUs and memory by itself.
array=$(sbatch --parsable --job-name=qsmprep --array="0-$((${#subjects[@]} - 1))" \
  --cpus-per-task=2 --mem=4G --time=30 /dev/stdin "$@" <<'TASK'
#!/usr/bin/env bash
subjects=("$BIDS_DIR"/sub-*/)
subject=$(basename "${subjects[$SLURM_ARRAY_TASK_ID]}")
$QSMPREP "$BIDS_DIR" "$OUTPUT_DIR" participant --participant-label "$subject" "$@"
TASK
)

# afterany: one failed subject must not hold up the others' tables.
sbatch --job-name=qsmprep-group --dependency="afterany:${array%%;*}" --mem=2G --time=10 <<'TASK'
#!/usr/bin/env bash
$QSMPREP "$BIDS_DIR" "$OUTPUT_DIR" group
TASK
