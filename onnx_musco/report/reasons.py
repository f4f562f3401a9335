"""Why a run left each layer and width as it was."""

from onnx_musco.inputs.options import Options
from onnx_musco.recipe.recipe import Recipe
from onnx_musco.report.model import WidthReport
from onnx_musco.search.search import Search
from onnx_musco.search.stop import NoFit
from onnx_musco.techniques.drop.technique import Drop
from onnx_musco.techniques.prune.technique import Prune, width_sizes
from onnx_musco.techniques.scope import Scope

DROPPED = "dropped with its block"
_ELSEWHERE = "the budget is met with less damage elsewhere"


def layer_reasons(scope: Scope, options: Options, search: Search, recipe: Recipe) -> dict[str, str]:
    reasons, align, no_fit = dict(scope.selection.reasons), options.align, search.why_no_fit()
    for layer, listed in scope.chains.items():
        if options.leaves_out("ranks"):
            reason = f"left out by --reduce {options.reduce}"
        elif no_fit and no_fit is not NoFit.NONE_WON:
            reason = no_fit.value
        elif not listed:
            reason = f"too small: no chain with ranks that are multiples of {align} is cheaper"
        elif not any(search.costs.saving([layer], choice) > 0 for choice in listed):
            reason = "no chain costs less" if search.costs.exact else "no chain is faster"
        elif no_fit:
            reason = no_fit.value
        elif options.dictates():
            reason = "at the ranks it was given, a chain would not be cheaper"
        else:
            reason = _ELSEWHERE
        reasons[layer.name] = reason
    return reasons | dict.fromkeys(_dropped(scope, recipe), DROPPED)


def width_reports(
    scope: Scope, align: int, no_fit: NoFit | None, recipe: Recipe
) -> list[WidthReport]:
    sizes = dict(size for step in recipe.all(Prune) for size in step.sizes)
    dropped, reports = _dropped(scope, recipe), []
    for width in scope.widths:
        keep, reason = None, None
        if width.readers.keys() <= dropped:
            reason = DROPPED
        elif width.name in sizes:
            keep = sizes[width.name]
        elif not width_sizes(width, align):
            reason = f"too small: no multiple of {align} is below it"
        else:
            reason = no_fit.value if no_fit else _ELSEWHERE
        reports.append(WidthReport(width.name, width.kind, width.count, keep, reason))
    return [*reports, *(WidthReport(name, reason=reason) for name, reason in scope.fixed.items())]


def _dropped(scope: Scope, recipe: Recipe) -> set[str]:
    """The names of the nodes and layers that went with their blocks."""
    names = {name for step in recipe.all(Drop) for name in step.blocks}
    blocks = [block for block in scope.blocks if block.name in names]
    nodes = {node.name for block in blocks for node in block.nodes}
    return nodes | {layer.name for block in blocks for layer in block.layers}
