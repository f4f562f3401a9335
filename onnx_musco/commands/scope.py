"""What a `compress` run may change, and afterwards why it left the rest alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from onnx_musco.algebra.chain import Choice, Plan
from onnx_musco.errors import InputError
from onnx_musco.graph.layer import Layer
from onnx_musco.inputs.options import Options
from onnx_musco.inputs.reference import Reference
from onnx_musco.loop.musco import Outcome
from onnx_musco.planning.candidates import width_sizes
from onnx_musco.planning.costs import Costs, MacCosts, ParameterCosts, width_choice, width_key
from onnx_musco.planning.paper import rule_method
from onnx_musco.planning.plan_file import require_possible
from onnx_musco.planning.requests import LayerRequest
from onnx_musco.planning.selection import Selection, select, select_widths
from onnx_musco.report.build import width_reports
from onnx_musco.report.model import WidthReport
from onnx_musco.techniques.prune.find import find_widths
from onnx_musco.techniques.prune.site import FixedWidth, Width
from onnx_musco.techniques.tokens.merge import most_merged


@dataclass(frozen=True)
class Scope:
    """`fixed` says why the other widths stay whole. `plan` is the user's, if there is one.

    `most_merged` tokens may go in each block.
    """

    selection: Selection
    choices: Mapping[Layer, Sequence[Choice]]
    widths: Sequence[Width]
    fixed: Mapping[str, str]
    plan: Plan
    most_merged: int


def find_scope(reference: Reference, request: LayerRequest, options: Options) -> Scope:
    # Generated images leave real channels silent, so these are narrowed only on request.
    real = reference.sample_kind == "real" or options.reduce is not None
    narrows = bool(request.widths) or (
        options.plan is None and real and options.reductions() in ("all", "widths")
    )
    found = find_widths(reference.network, reference.tensors) if narrows else []
    included = request.included
    if request.widths:
        found = [_planned(found, name, units) for name, units in request.widths.items()]
        included = {
            *(included or ()),
            *(n for w in found if isinstance(w, Width) for n in w.readers),
        }
    selection = select(reference.network, included, request.excluded, options.reductions() == "all")
    depthwise = {
        each.name for each in selection.found if isinstance(each, Layer) and each.form.groups > 1
    }
    others = {each.name for each in selection.found} - (included or set()) - depthwise
    untouched = request.excluded | (
        others if included is not None and not request.widths else set()
    )
    widths, fixed = select_widths(found, selection, untouched)

    method = options.method if options.rank_rule() == "auto" else rule_method(options)
    choices = selection.choices(method, options.align)
    if options.reductions() in ("widths", "tokens"):
        choices = {layer: [] for layer in choices}
    plan = {
        width_key(width.name): width_choice(units)
        for width in widths
        if (units := request.widths.get(width.name, width.count)) < width.count
    }
    return Scope(
        selection,
        choices,
        widths,
        fixed,
        {**plan, **_cheaper_part(request.plan, selection.layers, reference)},
        _most_merged(reference, request, options),
    )


def _most_merged(reference: Reference, request: LayerRequest, options: Options) -> int:
    goal, asked = options.goal(), options.reduce == "tokens" or request.merged_tokens
    whole_model = request.included is None and not request.excluded and options.plan is None
    usual = options.reductions() == "all" and reference.sample_kind == "real" and whole_model
    if not (asked or usual) or (goal and goal.measure == "params"):
        return 0
    most = most_merged(reference.network, reference.tensors)
    if asked and not most:
        raise InputError(
            "this model's tokens cannot be merged: that needs a vision transformer whose outputs "
            "have no token axis; use --reduce all"
        )
    if request.merged_tokens > most:
        raise InputError(
            f'the plan has "merged_tokens": {request.merged_tokens}; the most is {most}'
        )
    return most


def _planned(found: Sequence[Width | FixedWidth], name: str, units: int) -> Width:
    width = next((each for each in found if each.name == name), None)
    if not isinstance(width, Width):
        cause = f"cannot be narrowed ({width.reason})" if width else "is not in the model"
        raise InputError(f"the plan's width {name!r} {cause}; `inspect` lists the widths")
    if units > width.count:
        raise InputError(f'the plan gives {name!r} "keep": {units}; the most is {width.count}')
    return width


def _cheaper_part(plan: Plan, layers: Sequence[Layer], reference: Reference) -> Plan:
    measures = MacCosts(reference.network, reference.tensors), ParameterCosts(reference.network)
    planned = {layer: plan[layer.name] for layer in layers if layer.name in plan}
    for layer, choice in planned.items():
        require_possible(layer, choice)
    return {
        layer.name: choice
        for layer, choice in planned.items()
        if any(costs.saving([layer], choice) > 0 for costs in measures)
    }


def layer_reasons(
    scope: Scope, costs: Costs | None, options: Options, outcome: Outcome
) -> dict[str, str]:
    reasons = dict(scope.selection.reasons)
    for layer, listed in scope.choices.items():
        if options.reductions() in ("widths", "tokens"):
            reason = f"only {options.reductions()} are reduced"
        elif costs is None:
            reason = "no fit was needed"
        elif not listed:
            reason = (
                f"too small: no chain with ranks that are multiples of {options.align} is cheaper"
            )
        elif not any(costs.saving([layer], choice) > 0 for choice in listed):
            reason = "no chain costs less" if costs.exact else "no chain is faster"
        elif outcome.steps and not outcome.network:
            reason = "no model within the limit was found"
        elif options.plan is not None or options.rank_rule() != "auto":
            reason = "at the ranks it was given, a chain would not be cheaper"
        else:
            reason = "the budget is met with less damage elsewhere"
        reasons[layer.name] = f"{reason}; refitted" if layer.name in outcome.errors else reason
    return reasons


def widths_in(scope: Scope, options: Options, outcome: Outcome) -> list[WidthReport]:
    units, reasons = {}, dict(scope.fixed)
    for width in scope.widths:
        if choice := outcome.plan.get(width_key(width.name)):
            units[width.name] = choice.ranks[0]
        elif not width_sizes(width, options.align):
            reasons[width.name] = f"too small: no multiple of {options.align} is below it"
        elif outcome.steps and not outcome.network:
            reasons[width.name] = "no model within the limit was found"
        else:
            reasons[width.name] = "the budget is met with less damage elsewhere"
    return width_reports(scope.widths, units, reasons)
