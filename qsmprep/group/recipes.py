"""Maps of one method that were not made alike, and how they differ."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict

from qsmprep import __version__
from qsmprep.group.entry import Entry
from qsmprep.group.tables import MapTable
from qsmprep.lists import few_named, grouped
from qsmprep.methods.results import MapRecipe


def commonest(entries: Sequence[Entry]) -> Entry:
    """An entry of the recipe that most have; this release's, where two tie."""
    counts = Counter(entry.recipe for entry in entries)
    return max(entries, key=lambda e: (counts[e.recipe], _recipe(e).release == __version__))


def differences(entry: Entry, usual: Entry) -> str:
    """Such as ``release 0.1.0, not 0.2.0; reference csf, not brain``."""
    return few_named(_differences(_recipe(entry), _recipe(usual)), "; ") or "settings"


def mixed_recipes(entries: Sequence[Entry]) -> Iterator[str]:
    """A warning for each method whose maps differ in recipe or in release."""
    for method, own in grouped((e for e in entries if e.map), lambda e: e.method).items():
        usual = commonest(own)
        others = grouped((e for e in own if e.recipe != usual.recipe), lambda e: e.recipe)
        if not others:
            continue
        releases = {_recipe(entry).release for entry in own}
        listed = [
            f"{few_named(e.name for e in same)} ({differences(same[0], usual)})"
            for same in others.values()
        ]
        yield (
            f"The maps of the method {method} were made by different "
            f"{'releases' if len(releases) > 1 else 'recipes'}, and cannot be compared. These "
            f"differ from the other {len(own) - sum(map(len, others.values()))}: "
            f"{few_named(listed, '; ')}. Run them all again with one release and one "
            "command; until then, the column recipe tells them apart."
        )


def mixed_plugin_maps(entries: Sequence[Entry]) -> Iterator[str]:
    """A warning for each plug-in's map that was not made alike, which χ's recipe does not tell."""
    made = [(e, *own) for e in entries if e.map for own in _recipe(e).besides.items()]
    for step, own in grouped((m for m in made if "code" in m[2]), lambda m: m[1]).items():
        _, *others = sorted(grouped(own, lambda m: repr(m[2])).values(), key=len, reverse=True)
        if others:
            yield (
                f"The step {step} had other code or parameters in "
                f"{few_named(entry.name for same in others for entry, *_ in same)} than in the "
                "rest, so its maps cannot be compared. Run them all again with one command."
            )


def mixed_separations(entries: Sequence[Entry]) -> Iterator[str]:
    """A warning if some sources were separated with R2 and others without."""
    without = [entry.name for entry in entries if entry.separation == "without R2"]
    if without and any(entry.separation == "with R2" for entry in entries):
        yield (
            "The sources were separated with R2 in some scans, but without it in "
            f"{few_named(without)}, so their paramagnetic and diamagnetic values cannot "
            "be compared. Give every scan an R2 map, or set use_r2 = false under "
            "[steps.separation] in --config, and run them all again."
        )


def mixed_labels(tables: Sequence[MapTable]) -> Iterator[str]:
    """A warning for each atlas whose labels were refined in some scans only."""
    for atlas, own in grouped(tables, lambda table: table.atlas).items():
        plain = [table.entry.name for table in own if not table.labels_refined]
        if atlas and 0 < len(plain) < len(own):
            yield (
                f"The labels of {atlas} were refined in some scans, but not in {few_named(plain)}. "
                "Small nuclei read lower without it; run them all alike."
            )


def _differences(own: MapRecipe, usual: MapRecipe) -> Iterator[str]:
    mine, theirs = asdict(own), asdict(usual)
    for key in (
        "release",
        "reference",
        "mask",
        "supplied",
        "as_published",
        "plugins",
        "true_lengths",
    ):
        if mine[key] != theirs[key]:
            yield f"{key.replace('_', ' ')} {mine[key]}, not {theirs[key]}"
    if own.release != usual.release:  # whose steps and defaults differ as a matter of course
        return
    steps, usual_steps = own.steps | own.auxiliary, usual.steps | usual.auxiliary
    yield from (f"with {step}" for step in steps if step not in usual_steps)
    yield from (f"without {step}" for step in usual_steps if step not in steps)
    for step in filter(usual_steps.__contains__, steps):
        for key, value in steps[step].items():
            if value != (other := usual_steps[step].get(key)):
                yield f"{step} {key} {value}, not {other}"


def _recipe(entry: Entry) -> MapRecipe:
    assert entry.map
    return entry.map.recipe
