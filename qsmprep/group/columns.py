"""The columns of the group's tables, as their sidecars describe them."""

from typing import Any

from qsmprep.derivatives.measures import MEASURES

Columns = dict[str, dict[str, Any]]


def _column(description: str, units: str | None = None, **levels: str) -> dict[str, Any]:
    named = {level.replace("_", " "): meaning for level, meaning in levels.items()}
    entry = {"Description": description, "Units": units, "Levels": named}
    return {key: value for key, value in entry.items() if value}


_WHO = {
    "participant_id": _column("The subject."),
    "session_id": _column("The session."),
    "acquisition": _column("The scan's name, with all its entities."),
    "method": _column("The method that made the map."),
}
IDENTITY = _WHO | {
    "verdict": _column(
        "That of this method's map.",
        passed="No problem was found.",
        warnings="The map has at least one warning.",
        unchecked="Done, but without quality measures.",
        failed="The run failed.",
        unfinished="The run is queued, running or interrupted.",
    )
}
PROVENANCE = {
    "warning_level": _column(
        "That of χ. A fault of another product is only something to take note of.",
        none="No problem was found.",
        take_note="The values can be used, once the report has been read.",
        do_not_use="The values are not to be trusted.",
    ),
    "warning_codes": _column("The codes of its warnings, the gravest first."),
    "unusable_products": _column('Those that a warning marks "do not use", such as r2star.'),
    "release": _column("The release of qsmprep that made the map."),
    "recipe": _column(
        "The map's steps, its release and a digest of all its settings. Only maps of one recipe "
        "can be compared."
    ),
    "separation": _column(
        "How the paramagnetic and diamagnetic maps were made; the two ways cannot be compared.",
        with_R2="From R2* less the subject's own R2.",
        without_R2="From the gradient echoes alone.",
    ),
}
REFERENCE = {"reference": _column("The region whose susceptibility was taken as 0.")}
ATLAS = {"atlas": _column("The atlas or segmentation that the region is from.")}

QUALITY = {
    **IDENTITY,
    "warnings": _column("How many warnings the map has."),
    **{name: _column(measure.description, measure.unit) for name, measure in MEASURES.items()},
    **PROVENANCE,
    "scan_protocol": _column("The scanner's maker, its field, the echo times and the voxel size."),
    "tilt_deg": _column("The angle between the main field and the image's nearest axis.", "deg"),
}

LEFT_OUT = _WHO | {
    "left_out_of": _column("The table, model or mean map that lacks it."),
    "region": _column("The region, where only one is concerned."),
    "measure": _column("The measure, where only one is concerned."),
    "reason": _column("Why it is left out."),
}

EFFECTS = {
    "method": _WHO["method"],
    "atlas": _column("The atlas or segmentation that the region is from, or lesions."),
    "name": _column("The region; without its side where left and right are pooled."),
    "measure": _column("The column of regions.tsv or lesions.tsv, or lesion_count."),
    "term": _column("A number's column, a category's with [the level], or their interaction."),
    "estimate": _column(
        "In the measure's units: a level's difference from the baseline, or the change for each "
        "unit of a number."
    ),
    "ci_low": _column("The lower end of the estimate's 95% confidence interval, uncorrected."),
    "ci_high": _column("The upper end of that interval."),
    "p": _column("The two-sided p-value of the t-test, uncorrected."),
    "p_fdr": _column(
        "The p-value corrected for the false discovery rate (Benjamini and Hochberg), over the "
        "rows that share the method, atlas, measure and term."
    ),
    "n": _column("The number of scans in the fit."),
    "n_visits": _column("The number of visits in the fit. A visit's scans are averaged."),
    "n_subjects": _column("The number of subjects in the fit."),
    "hemisphere": _column(
        "The region's side, where the atlas has it on both.",
        left="The left side.",
        right="The right side.",
        both="Both sides: their volumes are added, and other measures averaged by volume.",
    ),
    "index": _column("The region's value in the label image, or those of both sides."),
    "baseline": _column("What a level is compared with, and where an interacting term is held."),
    "standardised_effect": _column(
        "For levels, Cohen's d: the estimate over the visits' residual standard deviation, between "
        "and within subjects together. For a term with a number, beta: the change in standard "
        "deviations of the measure, for one standard deviation of the number."
    ),
    "relative_percent": _column(
        "The estimate as a share of the size of the measure's mean over the visits; n/a where "
        "their values differ in sign. For susceptibility it depends on the reference region.",
        "%",
    ),
    "se": _column("The estimate's standard error."),
    "t": _column("The estimate over its standard error."),
    "df": _column("The degrees of freedom; Kenward and Roger's in a mixed model."),
    "model": _column(
        "The kind of fit.",
        linear="Ordinary least squares; each subject has one visit.",
        mixed="Random intercepts, by restricted maximum likelihood.",
    ),
    "recipe": _column("The recipe of the model's maps, or each of them if they differ."),
    "note": _column("Why there is no fit, or what to know before using it."),
}
