"""One line for each thing that a program may rely on.

With a release on the path, this script prints its ``fixtures/public_names_*.txt``.
"""

import inspect

import qsmprep
from qsmprep import interfaces, workflows
from qsmprep.cli import dicom
from qsmprep.cli.parser import build_parser
from qsmprep.scans.scan import InputOptions

try:
    from qsmprep.methods.rows import full_parameters
    from qsmprep.methods.table import STEPS
except ImportError:  # where 0.2.0 has them
    from qsmprep.methods.steps import full_parameters
    from qsmprep.methods.table import AUXILIARY, STEPS

    STEPS = [*STEPS, *AUXILIARY]


def public_names():
    functions = [getattr(qsmprep, name) for name in qsmprep.__all__ if name != "__version__"]
    for function in (*functions, workflows.init_qsm_wf):
        for place, own in enumerate(inspect.signature(function).parameters.values()):
            position = f" at {place}" if own.kind is own.POSITIONAL_OR_KEYWORD else ""
            default = "" if own.default is own.empty else f" = {own.default!r}"
            yield f"{function.__name__}: {own.name}{position}{default}"
    for name in interfaces.__all__:
        interface = getattr(interfaces, name)
        for side, spec in (("input", interface.input_spec()), ("output", interface.output_spec())):
            for trait in spec.copyable_trait_names():
                yield f"{name}: {side} {trait}{', mandatory' * bool(spec.trait(trait).mandatory)}"
    workflow = workflows.init_qsm_wf()
    for node in ("inputnode", "outputnode"):
        yield from (f"{node}: {f}" for f in workflow.get_node(node).inputs.copyable_trait_names())
    (commands,) = (own.choices for own in dicom.build_parser()._actions if own.choices)
    parsers = {"": build_parser(), **{f"dicom {name} ": own for name, own in commands.items()}}
    for command, action in ((name, a) for name, own in parsers.items() for a in own._actions):
        for flag in action.option_strings:
            yield f"{command}{flag}: takes {1 if action.nargs is None else action.nargs}"
            yield from (f"{command}{flag}: {choice}" for choice in action.choices or ())
    yield from (f"[input] {key}" for key in inspect.signature(InputOptions).parameters)
    for step in STEPS:
        yield from (f"step {step}: {parameter}" for parameter in full_parameters(step, {}))


if __name__ == "__main__":
    print("\n".join(sorted(public_names())))
