"""Where an operator takes an argument: many were attributes in old opsets, and are inputs now."""

from functools import cache

from onnx import defs


@cache
def input_position(op_type: str, opset: int, argument: str) -> int | None:
    """None if that opset has it as an attribute, or not at all."""
    names = [each.name for each in defs.get_schema(op_type, opset).inputs]
    return names.index(argument) if argument in names else None


@cache
def former_attributes(op_type: str, opset: int) -> tuple[str, ...]:
    """The names of all inputs but the first, if that opset still has attributes in their place."""
    try:
        then, now = defs.get_schema(op_type, opset), defs.get_schema(op_type)
    except defs.SchemaError:
        return ()
    names = tuple(each.name for each in now.inputs[1:])
    return names if len(then.inputs) == 1 and names and names[0] in then.attributes else ()
