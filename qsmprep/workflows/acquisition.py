"""From one acquisition of a BIDS dataset to its derivatives."""

from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Workflow

from qsmprep.interfaces.labels import PlaceLabels, SelectRegion
from qsmprep.interfaces.outputs import WriteProducts
from qsmprep.interfaces.reports import InspectAcquisition
from qsmprep.interfaces.tables import WriteTables
from qsmprep.workflows.nodes import Graph
from qsmprep.workflows.plan import Plan
from qsmprep.workflows.spaces import Spaces
from qsmprep.workflows.steps import Steps

DATASET_WF = "qsmprep_wf"


def workflow_name(acquisition: str) -> str:
    """Nipype takes only letters, digits, hyphens and underscores."""
    plain = (
        c if c.isascii() and (c.isalnum() or c in "-_") else f"_{ord(c):x}_" for c in acquisition
    )
    return f"{''.join(plain)}_wf"


def in_work_dir(acquisition_wf: Workflow, work_dir: Path) -> Workflow:
    """Ready to run, in a folder of its own below ``DATASET_WF``."""
    workflow = Workflow(DATASET_WF, base_dir=str(work_dir))
    workflow.config["execution"] = {"create_report": False, "hash_method": "timestamp"}
    workflow.add_nodes([acquisition_wf])
    return workflow


def plan_scan(plan: Plan) -> Steps:
    """The start of an acquisition's workflow, up to the phase sign."""
    workflow = Workflow(workflow_name(plan.initial_record.name))
    steps = Steps(Graph(workflow, plan.budget), plan.recipe, plan.reused, plan.sources)
    steps.add_scan()
    sources = plan.sources(*(file.path for file in plan.scan.files))
    steps.read.inputs.trait_set(scan=plan.scan.to_dict(), sources=sources)
    if mask := plan.reused.mask:
        steps.mask.inputs.trait_set(given_mask=mask, sources=plan.sources(mask))
    return steps


def init_acquisition_wf(plan: Plan) -> Workflow:
    """Everything for one acquisition. It has no inputs or outputs: the plan names the files.

    What serves several methods or maps goes on with those that were made.
    """
    steps, recipe, anatomy, to = plan_scan(plan), plan.recipe, plan.anatomy, plan.destination
    graph, spaces = steps.graph, Spaces(steps.graph, plan, steps.mask)
    # Before the methods, so that their images are compressed while those run.
    steps.add_shared_maps()
    if plan.r2:
        steps.shared["r2"].inputs.trait_set(r2_source=plan.r2, sources=plan.sources(*plan.r2.files))
    inversions = {chain.method: steps.add_chain(chain) for chain in recipe.chains}
    shared, r2star = list(steps.shared.values()), steps.shared.get("r2star")
    title = "writing masks and contrasts"
    graph.add(WriteProducts(to=to), "write", title, [steps.sign], if_done=shared, volumes=12)

    lesions, labels, region = spaces.add_labels(anatomy.lesions), None, None
    if atlas := anatomy.atlas:
        # One map guides the labels of all methods, before a reference is taken from those labels.
        ranked = sorted(recipe.chains, key=lambda chain: chain.method != "default")
        method_of = {list(chain.steps)[-1]: chain.method for chain in reversed(ranked)}
        labels = graph.add(
            PlaceLabels(atlas=atlas, refine=anatomy.refines, method_of=method_of),
            "place",
            "fitting the labels" if anatomy.refines else "checking the labels",
            [spaces.add_labels(atlas), lesions, r2star],
            any_of=[inversions[chain.method] for chain in ranked],
            volumes=14,
            fixed_gb=0.2,
            threaded=False,
        )
    if anatomy.reference not in ("brain", "none"):
        indices, is_fluid = anatomy.reference_regions, anatomy.reference == "csf"
        select = SelectRegion(indices=indices, is_fluid=is_fluid, **recipe.auxiliary["ventricles"])
        after = [steps.sign, labels if indices else r2star]
        region = graph.add(select, "region", "reference region", after, volumes=12)

    maps, made = [], list(shared)
    for chain in recipe.chains:
        chi, *others = steps.add_own_maps(
            chain, inversions[chain.method], anatomy.reference, region
        )
        name, title = f"write_{chain.method}", f"writing the maps ({chain.method})"
        graph.add(WriteProducts(to=to), name, title, [chi], if_done=others, volumes=12)
        spaces.add_resampling(f"maps ({chain.method})", chi, others)
        maps.append(chi)
        made += others
    if any("spaces" in product.uses for product in recipe.products if product.name in steps.shared):
        spaces.add_resampling("contrasts", steps.sign, shared)

    results: dict[str, Any] = {"any_of": maps, "if_done": made, "volumes": 10}
    if atlas:
        table = WriteTables(to=to, atlas=atlas.name)
        graph.add(table, "regions", "values by region", [labels], **results)
    if lesions:
        title = "values by lesion"
        graph.add(WriteTables(to=to), "lesion_table", title, [lesions], **results)
    if plan.reports:
        graph.add(
            InspectAcquisition(to=to),
            "inspect",
            "quality measures and figures",
            [steps.sign],
            any_of=maps,
            if_done=[*made, labels, lesions, region],
            volumes=10 + 5 * len(recipe.chains),
            reads_echoes=True,
        )
    return graph.workflow
