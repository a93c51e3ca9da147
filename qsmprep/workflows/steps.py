"""The rows of a recipe as nodes, wired by the data that each takes."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field

from nipype.pipeline.engine import Node

from qsmprep.derivatives.reuse import Reused
from qsmprep.files.digests import code_digest
from qsmprep.interfaces.chain import INTERFACE_OF, ImportField, Reference
from qsmprep.interfaces.maps import MakeMaps
from qsmprep.interfaces.scan import CheckSign, MakeMask, ReadScan
from qsmprep.methods.declarations import Step
from qsmprep.methods.products import mask_product
from qsmprep.methods.recipe import Chain, Recipe, adult_lengths
from qsmprep.methods.rows import data_needed, step_named
from qsmprep.methods.table import STEPS
from qsmprep.workflows.nodes import Graph


@dataclass
class Steps:
    """Steps that methods have in common run once. The caller sets the inputs that are files."""

    graph: Graph
    recipe: Recipe
    reused: Reused = field(default_factory=Reused)
    sources: Callable[..., dict[str, str]] = lambda *files: {}  # the digests of the user's files
    shared: dict[str, Node] = field(default_factory=dict)  # by the products that they make

    def add_scan(self) -> None:
        """Read the scan, mask it, and settle the phase sign."""
        recipe, given = self.recipe, self.recipe.auxiliary
        corrections = {
            name: own
            for name, own in given.items()
            if step_named(name).stage in ("loading", "correction")
        }
        reader = ReadScan(options=recipe.input, corrections=corrections)
        self.read = self.graph.add(reader, "read", "reading", volumes=8, reads_echoes=True)
        self.mask = self._add_mask(recipe.mask, self.read)
        sign = CheckSign(requested=recipe.phase_sign, parameters=given["phase-sign"])
        self.sign = self.graph.add(
            sign, "sign", "phase sign", [self.mask], volumes=6, reads_echoes=True
        )
        self.graph.workflow.connect(self.mask, "mask", self.sign, "mask")

    def add_shared_maps(self) -> None:
        """The maps that take nothing of a method's."""
        chains = [row for row in (*STEPS.values(), *self.recipe.steps) if row.is_in_chain]
        of_a_method = {"field", "weights", *(own.name for row in chains for own in row.makes)}
        for row in map(step_named, self.recipe.maps):
            if of_a_method & data_needed(row).keys():
                of_a_method |= {product.name for product in row.products}
            else:
                node = self._add_map(row, row.name, self.sign, self.shared)
                self.shared |= {product.name: node for product in row.products}

    def add_chain(self, chain: Chain) -> Node:
        """From the echoes, or from a field that was supplied, to susceptibility."""
        graph, steps, previous, masker = self.graph, chain.steps, self.sign, self.mask
        if chain.mask != self.recipe.mask:
            previous = masker = self._add_mask(chain.mask, self.sign)
        mask = (masker, "mask")
        if given := self.reused.fields.get(chain.method):
            steps, name = chain.after(given.form) or {}, _name("given", given, previous.name)
            task = ImportField(self.sources(given.file), given=given)
            previous = graph.add(task, name, f"supplied {given.form}", [previous], volumes=6)
            mask = (previous, "out_mask")
        for step, parameters in steps.items():
            row, needed = step_named(step), data_needed(step)
            options = {
                "parameters": parameters,
                "adult_lengths": adult_lengths(step, parameters, chain.true_lengths),
                "exclusions": self.recipe.auxiliary["exclusions"],
            }
            guides = [self.shared[data] for data in needed if data in self.shared]
            name = _name(step, options, [node.name for node in (previous, *guides)])
            if "labels" in needed and (labels := self.reused.geometry_labels):
                options |= {"labels": labels, "sources": self.sources(labels)}
            is_new = graph.workflow.get_node(name) is None
            previous = graph.add(
                INTERFACE_OF[row.stage](
                    step=step, code_digest=code_digest() + row.digest, **options
                ),
                name,
                f"{row.gives} ({step})",
                [previous, *guides],
                volumes=row.volumes + len(needed),
                reads_echoes=row.takes == "phase",
            )
            if is_new:
                graph.workflow.connect(*mask, previous, "mask")
            mask = (previous, "out_mask")
        return previous

    def add_own_maps(
        self, chain: Chain, inversion: Node, reference: str, region: Node | None = None
    ) -> list[Node]:
        """A method's referenced map, and then those that follow from it."""
        recipe, given = self.recipe, self.reused.fields.get(chain.method)
        name = recipe.mask if reference == "brain" else reference
        task = Reference(
            recipe=recipe.of_map(
                chain, name, given.form if given else None, self.graph.budget.echoes
            ),
            region=mask_product(recipe.mask).name if reference == "brain" else "region",
        )
        after = [inversion, region]
        nodes = [self.graph.add(task, f"reference_{chain.method}", "reference", after, volumes=10)]
        makers = dict(self.shared)
        for row in map(step_named, recipe.maps):
            if row.products[0].name not in makers:
                nodes.append(self._add_map(row, f"{row.name}_{chain.method}", nodes[0], makers))
                makers |= {product.name: nodes[-1] for product in row.products}
        return nodes

    def _add_mask(self, kind: str, after: Node) -> Node:
        mask = MakeMask(kind=kind, parameters=self.recipe.auxiliary[f"{kind}-mask"])
        title = f"{kind} mask"
        return self.graph.add(mask, title, title, [after], volumes=8, reads_echoes=True)

    def _add_map(self, row: Step, name: str, after: Node, makers: dict[str, Node]) -> Node:
        parameters, needed = self.recipe.auxiliary[row.name], data_needed(row)
        lengths = adult_lengths(row.name, parameters, self.recipe.true_lengths)
        task = MakeMaps(step=row.name, parameters=parameters, adult_lengths=lengths)
        task.inputs.code_digest = code_digest() + row.digest
        return self.graph.add(
            task,
            f"map_{name}",
            row.title or row.products[0].title,
            [after, *(makers.get(data) for data in needed)],
            volumes=row.volumes,
            reads_echoes="echoes" in needed,
        )


def _name(step: str, *identity: object) -> str:
    """The same work gets the same name, whichever methods and in whichever run it is asked for."""
    digest = hashlib.sha256(repr(identity).encode()).hexdigest()
    return f"{step.replace('-', '_')}_{digest[:8]}"
