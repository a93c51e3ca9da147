"""From the names that a user chose to the chains of steps that will run."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from qsmprep.core.products import Product
from qsmprep.errors import SetupError, suggest
from qsmprep.methods.declarations import CHAIN, DATA, FORMS, Form, Method, Stage, Step, desc_label
from qsmprep.methods.parameters import is_length
from qsmprep.methods.published import PUBLISHED, find_departures, published_parameters
from qsmprep.methods.results import MapRecipe
from qsmprep.methods.rows import data_needed, full_parameters, method_named, step_named
from qsmprep.methods.table import METHODS, PRODUCTS, STEPS

ByStep = Mapping[str, Mapping[str, Any]]
MaskKind = Literal["brain", "signal"]
PhaseSign = Literal["auto", "+1", "-1"]


@dataclass(frozen=True)
class Chain:
    """One method's steps in order, each with all its parameters."""

    method: str
    mask: MaskKind
    steps: dict[str, dict[str, Any]]
    as_published: bool = False  # it is a paper's method, with no departure
    departures: tuple[str, ...] = ()  # from the paper, as phrases; the default method has none
    true_lengths: tuple[str, ...] = ()  # each "step.parameter" that the user set in millimetres

    def departures_with(self, echo_count: int) -> tuple[str, ...]:
        """The departures that make a difference to a scan with this many echoes."""
        scan = "one echo" if echo_count == 1 else "several echoes"
        found = find_departures(self.method, self.steps)
        return tuple(each.phrase for each in found if each.only_with in (None, scan))

    def after(self, form: Form) -> dict[str, dict[str, Any]] | None:
        """The steps left when a field of this form is given, or None if none takes it."""
        for index, name in enumerate(self.steps):
            if step_named(name).takes == form:
                return dict(list(self.steps.items())[index:])
        return None


@dataclass(frozen=True)
class Recipe:
    chains: tuple[Chain, ...]
    mask: MaskKind
    phase_sign: PhaseSign
    auxiliary: dict[str, dict[str, Any]]  # the parameters of all steps outside the chains
    maps: tuple[str, ...] = ()  # the steps that make further maps, each after those that it needs
    input: dict[str, Any] = field(default_factory=dict)  # the keys of [input] that are no switches
    true_lengths: tuple[str, ...] = ()

    @property
    def steps(self) -> list[Step]:
        """Those that make products."""
        names = [*(name for chain in self.chains for name in chain.steps), *self.maps]
        return [step_named(name) for name in dict.fromkeys(names)]

    @property
    def products(self) -> list[Product]:
        return [product for step in self.steps for product in step.makes]

    def without_r2(self) -> "Recipe":
        """For a session that has no source of it, or a run that has no use for it."""
        return replace(self, maps=tuple(name for name in self.maps if name != "r2"))

    @property
    def wants_r2(self) -> bool:
        return {"r2", "separation"} <= set(self.maps) and self.auxiliary["separation"]["use_r2"]

    def of_map(self, chain: Chain, reference: str, supplied: Form | None, echoes: int) -> MapRecipe:
        steps = (chain.after(supplied) or {}) if supplied else chain.steps
        guides = {name for step in steps for name in data_needed(step)}
        auxiliary, besides = {"input": self.input}, dict[str, dict[str, Any]]()
        for row in map(step_named, self.auxiliary):
            values = self.auxiliary[row.name]
            if row.stage != "map" or guides & {product.name for product in row.products}:
                auxiliary[row.name] = values
            elif row.origin:
                besides |= {row.name: values | {"code": row.digest}} if values["enabled"] else {}
            else:
                if any("tables" in product.uses for product in row.products):
                    auxiliary[row.name] = {key: v for key, v in values.items() if key != "enabled"}
                if values != full_parameters(row, {}):
                    besides[row.name] = values
        if lengths := self.true_lengths:
            besides["true_lengths"] = dict.fromkeys(lengths)
        rows = [step_named(name) for name in (*steps, *auxiliary) if name != "input"]
        return MapRecipe(
            chain.method,
            steps,
            auxiliary,
            chain.mask,
            reference,
            supplied,
            as_published=chain.as_published and not supplied,
            departures=chain.departures_with(echoes),
            true_lengths=chain.true_lengths,
            plugins=tuple(sorted({f"{row.origin} {row.digest}" for row in rows if row.origin})),
            besides=besides,
        )


def adult_lengths(step: str, parameters: Mapping[str, Any], theirs: Collection[str]) -> list[str]:
    """Those of a step's lengths that follow the brain's size, given the user's true lengths."""
    follows = step_named(step).follows_brain_size
    return [
        key for key in parameters if follows and is_length(key) and f"{step}.{key}" not in theirs
    ]


def make_recipe(
    methods: Sequence[str] = ("default",),
    *,
    unwrap: str | None = None,
    background: str | None = None,
    inversion: str | None = None,
    mask: MaskKind = "brain",
    phase_sign: PhaseSign = "auto",
    parameters: ByStep | None = None,
    method_parameters: Mapping[str, ByStep] | None = None,
    as_published: bool = False,
    separate_sources: bool = False,
    input_options: Mapping[str, Any] | None = None,
    as_adults: Collection[str] = (),
) -> Recipe:
    """Check every choice and fill in every default, or raise ``SetupError`` with the reason.

    With ``as_published`` each paper's method takes the paper's constants, and a choice that
    departs from them is refused. The default method may run beside them, and does not change.
    A length that is given is in true millimetres, unless ``as_adults`` has its key in the
    configuration, such as ``methods.super.sharp.radius_mm``.
    """
    parameters, method_parameters = parameters or {}, method_parameters or {}
    for name in (*methods, *method_parameters):
        method_named(name)
    if as_published and not PUBLISHED.keys() & set(methods):
        raise SetupError(
            "--as-published needs a method that has a paper, and the default has none. Add "
            f"--method with one of {', '.join(PUBLISHED)}, or leave --as-published out."
        )
    if mask not in ("brain", "signal") or phase_sign not in ("auto", "+1", "-1"):
        raise SetupError("The mask is 'brain' or 'signal'; the phase sign 'auto', '+1' or '-1'.")
    for by_step in (parameters, *method_parameters.values()):
        for name, values in by_step.items():
            full_parameters(name, values)
            if not step_named(name).is_in_chain and by_step is not parameters:
                raise SetupError(f"All methods share '{name}': set it under [steps.{name}].")

    def true_lengths(steps: Collection[str], method: str = "") -> tuple[str, ...]:
        lengths = []
        for step in steps:
            own = method_parameters.get(method, {}).get(step, {})
            for key in adult_lengths(step, {**parameters.get(step, {}), **own}, ()):
                section = f"methods.{method}" if key in own else "steps"
                lengths += [f"{step}.{key}"] * (f"{section}.{step}.{key}" not in as_adults)
        return tuple(sorted(lengths))

    asked: dict[Stage, str | None] = {
        "unwrap": unwrap,
        "background": background,
        "inversion": inversion,
    }
    replacements = [step_named(name, stage) for stage, name in asked.items() if name]
    chains = []
    for method in map(method_named, dict.fromkeys(methods)):
        paper = published_parameters(method.name) if as_published else {}
        layers = (method.parameters, paper, parameters, method_parameters.get(method.name, {}))
        steps = {
            step.name: full_parameters(
                step.name, {k: v for layer in layers for k, v in layer.get(step.name, {}).items()}
            )
            for step in _mix(method, replacements)
        }
        departures = list(find_departures(method.name, steps))
        if as_published and departures:
            raise SetupError(
                f"--as-published runs {method.name} as its paper does, which rules out "
                f"{'; '.join(each.cause for each in departures)}. Remove that from the command or "
                "the configuration, or leave --as-published out."
            )
        chains.append(
            Chain(
                method.name,
                "signal" if mask == "signal" else method.mask,
                steps,
                as_published=method.name in PUBLISHED and not departures,
                departures=tuple(each.phrase for each in departures),
                true_lengths=true_lengths(steps, method.name),
            )
        )

    options, auxiliary = dict(input_options or {}), {}
    for row in map(step_named, dict.fromkeys([*STEPS, *parameters])):
        if not row.is_in_chain:
            auxiliary[row.name] = full_parameters(row, parameters.get(row.name, {}))
            if not options.pop(row.input_key, True):
                auxiliary[row.name]["enabled"] = False
    auxiliary["separation"]["enabled"] |= separate_sources
    maps = _maps_in_order(auxiliary)
    recipe = Recipe((*chains,), mask, phase_sign, auxiliary, maps, options, true_lengths(maps))
    _check_data(recipe)
    _check_names(recipe)
    return recipe


def _maps_in_order(auxiliary: ByStep) -> tuple[str, ...]:
    """One that is on by default goes when what it needs is switched off."""
    rows = [row for row in map(step_named, auxiliary) if row.stage == "map"]
    maker = {product.name: row for row in rows for product in row.products}
    ordered: dict[str, bool] = {}

    def runs(row: Step) -> bool:
        if row.name not in ordered and auxiliary[row.name]["enabled"]:
            ordered[row.name] = False
            needs = {maker[d].name: needed for d, needed in data_needed(row).items() if d in maker}
            lacks = [
                name for name, needed in needs.items() if not runs(step_named(name)) and needed
            ]
            if lacks and (row.origin or not row.enabled):
                raise SetupError(
                    f"The step '{row.name}' needs the step '{lacks[0]}', which is switched off. "
                    f"Set enabled = true under [steps.{lacks[0]}] in --config."
                )
            del ordered[row.name]
            ordered[row.name] = not lacks
        return ordered.get(row.name, False)

    for row in rows:
        runs(row)
    return tuple(name for name, is_run in ordered.items() if is_run)


def _check_data(recipe: Recipe) -> None:
    """A new row may take what no step makes."""
    made = {product.name for product in recipe.products}
    known = {*DATA, *PRODUCTS, *made}
    # A chain can do without R2*, and has only the fields of its own steps.
    switched_off = {p.name for s in STEPS.values() if s.stage == "map" for p in s.products} - made
    for step in recipe.steps:
        for name, is_needed in data_needed(step).items():
            if name not in known or (is_needed and name in switched_off - {"r2star"}):
                raise SetupError(
                    f"The step '{step.name}' takes '{name}', which no step of this run makes. Turn "
                    f"that step on under [steps] in --config. {suggest(name, known - {name})}"
                )


def _check_names(recipe: Recipe) -> None:
    """A new row's product may have the name, file, figure, mask or column of another."""
    methods = dict.fromkeys([*METHODS, *(chain.method for chain in recipe.chains)])
    taken: dict[object, str] = {("mask", kind): f"the {kind} mask" for kind in ("brain", "signal")}
    for step in (*STEPS.values(), *recipe.steps):
        for own, method in itertools.product(step.makes, methods):
            names = {(own.suffix, own.desc): own.name, ("figure", own.figure): own.name}
            names |= {("column", own.column_of("")): own.name}
            names |= {("mask", own.mask): step.makes[0].name} if own.mask else {}
            for (kind, label), name in names.items():
                owner = f"'{name}' of the method {method}"
                other = taken.setdefault((kind, desc_label(label, method).lower()), owner)
                if other != owner:
                    raise SetupError(
                        f"{other} and {owner} would share a {kind}'s name. Give one of them "
                        "another name, desc, mask or column."
                    )
    by_name: dict[str, Product] = {}
    for own in recipe.products:
        if by_name.setdefault(own.name, own) != own:
            raise SetupError(f"Two steps make a product named '{own.name}'. Turn one of them off.")


def _overlap(first: Step, second: Step) -> bool:
    """Whether both would do the same part of the way from phase to susceptibility."""
    starts = [FORMS.index(step.takes) for step in (first, second)]
    return max(starts) < min(FORMS.index(step.gives) for step in (first, second))


def _mix(method: Method, replacements: Sequence[Step]) -> list[Step]:
    """The method's steps, with each replacement in place of those whose work it does."""
    steps = [step_named(name) for name in method.steps]
    if not all(step.is_in_chain for step in steps) or "inversion" not in {s.stage for s in steps}:
        stages = ", ".join(CHAIN)
        raise SetupError(f"The method '{method.name}' must go through the stages {stages}.")
    if unused := sorted(method.parameters.keys() - method.steps):
        raise SetupError(
            f"The method '{method.name}' has parameters for '{unused[0]}', but no such step."
        )
    for new in replacements:
        for old in steps:
            if old is new or not _overlap(old, new):
                continue
            does = f"goes from the {old.takes} to the {old.gives}"
            if old in replacements:
                raise SetupError(
                    f"--{new.stage} {new.name} starts from the {new.takes}, so it has no use for "
                    f"--{old.stage} {old.name}, which {does}. Leave one of them out."
                )
            if old.name == method.name:
                raise SetupError(
                    f"--{new.stage} {new.name} does not fit --method {method.name}, whose own "
                    f"step {does}. Leave one out, or mix steps into --method default."
                )
        steps = [old for old in steps if not _overlap(old, new)] + [new]
    steps.sort(key=lambda step: FORMS.index(step.gives))
    for given, step in zip(("phase", *(step.gives for step in steps)), steps, strict=False):
        if step.takes != given:
            raise SetupError(f"No step of --method {method.name} gives {step.name} its input.")
    return steps
