"""The record of a run, from the results of the nodes that finished."""

from collections.abc import Sequence
from dataclasses import replace

from qsmprep.derivatives.record import MapRecord, ProductImage, Record
from qsmprep.methods.results import MapRecipe, Result, joined, joined_steps


def concluded(initial: Record, results: Sequence[Result], error: str | None) -> Record:
    """A map that was published is on it, also if something else failed."""
    everything, published = joined(results), [result for result in results if result.written]
    written = {path: own for result in published for path, own in result.written.items()}

    def of(method: str | None) -> MapRecord:
        """What all methods share, after a method's own."""
        own = [r for who in dict.fromkeys([method, None]) for r in published if r.method == who]
        steps = joined_steps(result.steps for result in own)
        findings = replace(everything, steps=steps).all_findings + list(initial.findings)
        files = {path: file for path, file in written.items() if file.method == method}
        path = next(
            (p for p, file in files.items() if (file.product, file.space) == ("chi", None)), ""
        )
        recipe = next((result.recipe for result in own if result.recipe), MapRecipe())
        record = MapRecord(
            recipe, path, tuple(sorted(files)), steps, tuple(dict.fromkeys(findings))
        )
        made = [product for result in own for product, _ in result.products()]
        return record.checked(everything.values.get("quality")).spread_over(made)

    made = {product.name: product for result in published for product, _ in result.products()}
    maps = {method: of(method) for method in initial.methods}
    return replace(
        initial,
        status="failed" if error else "done",
        error=error,
        findings=of(None).findings,
        scan=everything.scan,
        maps={method: own.described() for method, own in maps.items() if own.path},
        outputs={path: own.digest for path, own in written.items()},
        images={
            path: ProductImage(own.product, own.method, own.space)
            for path, own in written.items()
            if own.product
        },
        products=made,
    )
