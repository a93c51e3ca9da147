"""The record of a run, from the results of the nodes that finished."""

from collections.abc import Sequence
from dataclasses import replace

from qsmprep.derivatives.record import MapRecord, ProductImage, Record
from qsmprep.methods.results import MapRecipe, Result, joined, joined_steps


def concluded(initial: Record, results: Sequence[Result], error: str | None) -> Record:
    """A map that was published is on it, also if something else failed."""
    everything, published = joined(results), [result for result in results if result.written]
    written = {path: own for result in published for path, own in result.written.items()}
    images = {
        path: ProductImage(own.product, own.method, own.space)
        for path, own in written.items()
        if own.product
    }
    paths = {image: path for path, image in images.items()}

    def of(method: str | None) -> MapRecord:
        """The steps behind the method's map come first, and then those that all share."""
        path = paths.get(ProductImage("chi", method), "")
        own = [result for result in published if result.method in (method, None)]
        own.sort(key=lambda result: path not in result.written)
        steps = joined_steps(result.steps for result in own)
        findings = (*replace(everything, steps=steps).all_findings, *initial.findings)
        files = tuple(sorted(name for name, file in written.items() if file.method == method))
        recipe = next((result.recipe for result in own if result.recipe), MapRecipe())
        record = MapRecord(recipe, path, files, steps, tuple(dict.fromkeys(findings)))
        made = [product for result in own for product, _ in result.products()]
        return record.checked(everything.values.get("quality")).spread_over(made)

    return replace(
        initial,
        status="failed" if error else "done",
        error=error,
        findings=of(None).findings,
        scan=everything.scan,
        maps={own.method: own.described() for own in map(of, initial.methods) if own.path},
        outputs={path: own.digest for path, own in written.items()},
        images=images,
        products={own.name: own for result in published for own, _ in result.products()},
    )
