"""Registration, labels brought onto the scan, and maps in other spaces, as nodes."""

from dataclasses import dataclass
from typing import Any

from nipype.pipeline.engine import Node

from qsmprep.files.filenames import split_name
from qsmprep.interfaces.outputs import WriteProducts, WriteTransforms
from qsmprep.interfaces.spaces import MaskT1w, Register, ResampleLabels, ResampleProducts
from qsmprep.methods.results import StepRecord
from qsmprep.spaces.atlases import SCAN, Atlas
from qsmprep.spaces.lesion_masks import LesionMask
from qsmprep.spaces.templates import T1W
from qsmprep.workflows.nodes import Graph
from qsmprep.workflows.plan import Plan

Pair = tuple[str, str]

_ANTS: dict[str, Any] = {
    "fixed_gb": 0.75,
    "threaded": False,
}  # it holds volumes of a template's size
_T1W_GB = 0.5
_LESIONS_MEASURED = StepRecord(
    "lesions",
    "Each connected lesion of the supplied mask was measured on the scan's own grid, against the "
    "median of a shell of tissue around it",
)


@dataclass(frozen=True)
class Spaces:
    """The scan is related to each space through the T1w, if there is one."""

    graph: Graph
    plan: Plan
    mask: Node

    def add_labels(self, drawn: Atlas | LesionMask | None) -> Node | None:
        if drawn is None:
            return None
        name, record = "lesions", _LESIONS_MEASURED
        if isinstance(drawn, Atlas):
            kind = "supplied segmentation" if drawn.space in (SCAN, T1W) else "atlas"
            sentence = (
                f"The regions of the {kind} {drawn.name} were measured on the scan's own grid"
            )
            name, record = "atlas", StepRecord("regions", sentence, tuple(drawn.citations))
        pairs = self.plan.anatomy.route(drawn.space)
        route = [self._transform(pair[::-1]) for pair in reversed(pairs)]
        sources = self.plan.sources(drawn.image, getattr(drawn, "table", None), *route)
        steps = [*map(self._record, pairs), record]
        task = ResampleLabels(sources, name=name, image=drawn.image, route=route, steps=steps)
        after = [self.mask, *map(self._add_registration, pairs)]
        return self.graph.add(task, name, f"{name} onto the scan", after, volumes=8, **_ANTS)

    def add_resampling(self, maps: str, first: Node, others: list[Node]) -> None:
        """Write the products of these nodes, which are one method's or shared, in each space."""
        plan, graph = self.plan, self.graph
        for space in plan.anatomy.spaces:
            grid, pairs = space.grid_file or plan.anatomy.t1w, plan.anatomy.route(space.label)
            route, steps = list(map(self._transform, pairs)), list(map(self._record, pairs))
            task = ResampleProducts(plan.sources(grid, *route), grid=grid, route=route, steps=steps)
            name = f"{maps}_{space.label}_{space.resolution}"
            title = f"{maps} into {space.label}"
            after = [first, *map(self._add_registration, pairs)]
            moved = graph.add(
                task, f"move_{name}", title, after, if_done=others, volumes=8, **_ANTS
            )
            write = WriteProducts(to=plan.destination, space=space, grid=grid)
            graph.add(write, f"write_{name}", "writing those maps", [moved], fixed_gb=0.2)

    def _transform(self, pair: Pair) -> str:
        """The user's file, or else the name of the working file."""
        return self.plan.anatomy.transforms.get(pair, " to ".join(pair))

    def _add_registration(self, pair: Pair) -> Node | None:
        plan, anatomy, graph = self.plan, self.plan.anatomy, self.graph
        if pair in anatomy.transforms:
            return None
        after, entities = [self.mask] if SCAN in pair else [], plan.destination.entities
        brains: dict[str, tuple[str | None, ...]] = {
            SCAN: ("magnitude", "mask"),
            T1W: (anatomy.t1w, anatomy.t1w_mask or "t1w_mask"),
            **{name: (own.image, own.mask) for name, own in anatomy.templates.items()},
        }
        if T1W in pair and not anatomy.t1w_mask:
            masker = MaskT1w(plan.sources(anatomy.t1w), t1w=anatomy.t1w)
            after.append(graph.add(masker, "t1w_mask", "T1w brain mask", fixed_gb=_T1W_GB))
        if pair[0] == T1W:
            named = split_name(str(anatomy.t1w))[0]
            entities = {k: v for k, v in named.items() if k not in ("desc", "part", "echo")}
        images, title = [brains[space] for space in pair], " to ".join(pair)
        sources = plan.sources(*images[0], *images[1])
        task = Register(sources, pair=pair, brains=images, steps=[self._record(pair)])
        node = graph.add(task, title, f"registration of {title}", after, volumes=6, **_ANTS)
        write = WriteTransforms(to=plan.destination, pair=pair, entities=dict(entities))
        graph.add(write, f"write_{title}", "writing transforms", [node], volumes=2)
        return node

    def _record(self, pair: Pair) -> StepRecord:
        start, end = pair
        moving = "The magnitude" if start == SCAN else "The T1-weighted image"
        fixed = "the T1-weighted image" if end == T1W else f"TemplateFlow's {end}"
        cited = [] if end == T1W else ["ciric2022"]
        if pair in self.plan.anatomy.transforms:
            sentence = f"{moving} was related to {fixed} by a supplied transform"
        else:
            how = "rigidly" if end == T1W else "by affine and symmetric diffeomorphic steps"
            sentence = f"{moving} was registered to {fixed} {how}, with mutual information in ANTs"
            cited.insert(0, "avants2008")
        return StepRecord(f"{start} to {end}", sentence, tuple(cited))
