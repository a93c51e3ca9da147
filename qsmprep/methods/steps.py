"""Running a step of a chain, or one that makes a further map. All front ends come here."""

import inspect
import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from traceback import extract_tb
from typing import Any

import numpy as np

from qsmprep.core.findings import Finding
from qsmprep.core.phase.noise import field_weights
from qsmprep.core.types import Echoes, Estimate, Volume
from qsmprep.errors import InputError, QsmprepError
from qsmprep.methods.brain_size import BrainSize
from qsmprep.methods.declarations import Step
from qsmprep.methods.exclusions import exclude, where_measured
from qsmprep.methods.plugins import PluginError, describe
from qsmprep.methods.published import is_published
from qsmprep.methods.results import StepRecord
from qsmprep.methods.rows import data_needed, full_parameters, function_of, step_named
from qsmprep.methods.table import PRODUCTS


@dataclass(frozen=True)
class Outcome(Estimate):
    """A step's estimate, with its record last; before it may stand that of the exclusions."""

    records: tuple[StepRecord, ...] = ()


def run_step(
    step: str | Step,
    data: Mapping[str, Any],
    parameters: Mapping[str, Any],
    *,
    adult_lengths: Collection[str] = (),
    exclusions: Mapping[str, Any] | None = None,
) -> Outcome:
    """Call a step with the data that it names.

    A length among the ``parameters`` is in true millimetres, unless ``adult_lengths`` names it.
    ``exclusions`` are the parameters of that step, which precedes those of a chain.
    """
    row, data = step_named(step), dict(data)
    asked = full_parameters(row, parameters)
    asked.pop("enabled", None)
    if row.is_in_chain and row.takes == "total field":
        data["mask"] = where_measured(data["field"], data["mask"])
    as_published, size = is_published(row.name, asked), BrainSize(1.0, data["grid"])
    if row.is_in_chain or row.follows_brain_size:
        size = BrainSize.of(data["mask"], data["grid"])
    records, overruled = [], dict[str, Any]()
    if row.is_in_chain:
        excluding = full_parameters("exclusions", exclusions or {})
        data["mask"], excluded = exclude(row, data, size, as_published, **excluding)
        records += [replace(excluded, parameters=excluding)] if excluded else []
        overruled |= {} if excluding["enabled"] else row.without_exclusions

    if as_published or not row.follows_brain_size:  # a paper's constants are in true millimetres
        size = BrainSize(1.0, data["grid"])
    used = size.on_grid(asked | overruled, (parameters.keys() & asked) - set(adult_lengths))
    estimate = _call(row, data | {"grid": size.grid}, used)
    found = overruled | estimate.found
    found = size.found(used, found) if row.follows_brain_size else found
    records.append(_record(row, asked, replace(estimate, found=found), data.get("is_brain", False)))

    def affecting_its_products(finding: Finding) -> Finding:
        return replace(finding, products=finding.products or tuple(p.name for p in row.makes))

    records = [replace(r, findings=tuple(map(affecting_its_products, r.findings))) for r in records]
    findings = tuple(finding for record in records for finding in record.findings)
    return replace(Outcome(**vars(estimate)), found=found, findings=findings, records=(*records,))


def _call(row: Step, data: Mapping[str, Any], parameters: Mapping[str, Any]) -> Estimate:
    arguments = {
        name: data.get(name) for name, needed in data_needed(row).items() if needed or name in data
    }
    if callable(row.function):
        estimate = _call_users_code(row, arguments, parameters, data)
    else:
        estimate = _as_estimate(function_of(row)(**arguments, **parameters), data["mask"])
    if not all(np.isfinite(own).all() for own in (estimate.values, *estimate.others.values())):
        raise InputError(
            f"The step '{row.name}' diverged. Check that the mask holds only tissue with signal, "
            "and any parameters that you set for the step."
        )
    return estimate


def _as_estimate(given: Any, mask: Any) -> Estimate:
    if isinstance(given, Estimate):
        return given
    is_pair = isinstance(given, tuple) and len(given) == 2
    return Estimate(*given) if is_pair else Estimate(given, mask)


def _call_users_code(
    row: Step, arguments: dict[str, Any], parameters: Mapping[str, Any], data: Mapping[str, Any]
) -> Estimate:
    """It gets copies to work in, and what it returns is held to all that later steps assume."""
    who = f"The step '{row.name}'{f' of {row.origin}' * bool(row.origin)}"
    if unset := [name for name, value in parameters.items() if value is inspect.Parameter.empty]:
        raise PluginError(f"{who} has no default for '{unset[0]}'. Set that parameter.")
    function, copies = function_of(row), {name: _copied(own) for name, own in arguments.items()}
    signature = inspect.signature(function).parameters.values()
    try:
        first = [copies.pop(own.name) for own in signature if own.kind is own.POSITIONAL_ONLY]
        given = function(*first, **copies, **parameters)
    except (Exception, SystemExit) as error:
        # In a user's own program, the error and its traceback are the most useful as they are.
        if not row.origin or isinstance(error, QsmprepError | MemoryError):
            raise
        place = extract_tb(error.__traceback__)[-1]
        raise PluginError(
            f"{who} failed at {place.filename}, line {place.lineno}: {describe(error)}. Report it "
            "to that plug-in's authors; the log has the traceback."
        ) from error

    def volume(values: Any, what: str) -> Volume:
        values = np.asarray(None if isinstance(values, tuple | list) else values)
        if values.shape != data["mask"].shape or values.dtype.kind not in "biuf":
            raise PluginError(
                f"{who} gave {what} of shape {values.shape} and type {values.dtype}. It must "
                f"return real numbers in the shape of its mask, {data['mask'].shape}."
            )
        return values.astype(np.float32)

    estimate = _as_estimate(given, data["mask"])
    if not all(isinstance(finding, Finding) for finding in estimate.findings):
        raise PluginError(f"{who} gave findings that are no qsmprep.plugins.Finding.")
    mask = (volume(estimate.mask, "a mask") > 0) & data["mask"]

    def masked(values: Any, what: str) -> Volume:
        if not np.isfinite(inside := np.where(mask, volume(values, what), np.float32(0))).all():
            raise PluginError(f"{who} gave {what} that is not finite everywhere in its mask.")
        return inside

    def checked(own: Finding) -> Finding:
        """A warning must not get lost by a misspelt product."""
        is_known = set(own.products) <= {*PRODUCTS, *(product.name for product in row.makes)}
        return replace(
            own, evidence=_plain(own.evidence), products=own.products if is_known else ()
        )

    values = masked(estimate.values, "a result")
    if row.is_in_chain and not values.any():
        raise PluginError(f"{who} gave no value other than 0 inside its mask.")
    weights = None if estimate.weights is None else masked(estimate.weights, "weights")
    if weights is None and row.is_in_chain and row.takes == "phase":
        weights = field_weights(data["echoes"], mask, data["grid"])
    others = {p.name: masked(estimate.others.get(p.name), f"a '{p.name}'") for p in row.makes[1:]}
    findings = tuple(map(checked, estimate.findings))
    found, words = _plain(estimate.found), (estimate.sentence, estimate.citations)
    return Estimate(values, mask, weights, found, others, findings, *words)


def _copied(value: Any) -> Any:
    if isinstance(value, Echoes):
        return replace(value, magnitude=np.array(value.magnitude), phase=np.array(value.phase))
    return np.array(value) if isinstance(value, np.ndarray) else value


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    """As JSON would hold them."""
    text = json.dumps(values, default=lambda v: v.tolist() if hasattr(v, "dtype") else str(v))
    return json.loads(text, parse_constant=lambda _: None)


def _record(row: Step, asked: dict[str, Any], estimate: Estimate, is_brain: bool) -> StepRecord:
    """What a step did, in its own words where it has any, and else in its row's."""
    values = {
        k: f"{v:.3g}" if isinstance(v, float) else v for k, v in (asked | estimate.found).items()
    }
    try:
        sentence = estimate.sentence or row.sentence.format_map(values)
    except (LookupError, ValueError):  # a plug-in's braces may be no fields
        sentence = row.sentence
    if row.origin:
        sentence += f" (plug-in {row.origin})"
    if (factor := estimate.found.get("size_factor", 1)) != 1:
        sentence += f". This step's own lengths were scaled by {factor:g}, to the mask's size"
    findings = estimate.findings
    if is_brain and row.warning_in_a_brain:
        findings += (Finding("unfit-method", "run on a brain", {}, row.warning_in_a_brain, True),)
    cited = row.citations if estimate.citations is None else estimate.citations
    return StepRecord(
        row.name, sentence, cited, asked, estimate.found, findings, row.stage, row.origin
    )
