"""A HeuDiConv heuristic for scanners that write magnitude and phase as two series."""


def infotodict(seqinfo):
    # HeuDiConv adds echo-N by itself.
    name = "sub-{subject}/anat/sub-{subject}_part-%s_MEGRE"
    magnitude, phase = ((name % part, ("nii.gz",), None) for part in ("mag", "phase"))
    series = {magnitude: [], phase: []}
    for entry in seqinfo:
        if "qsm" in entry.series_description.lower():
            series[phase if "P" in entry.image_type else magnitude].append(entry.series_id)
    return series
