"""The public surface as plain data, so that a release's can be stored and compared."""

import inspect
import re

import typer.main

import onnx_musco
from onnx_musco.cli.app import app


def flags():
    """By command, each spelling of each parameter, with what it takes."""
    commands, found = typer.main.get_command(app).commands, {}
    for function in (registered.callback for registered in app.registered_commands):
        declared = inspect.signature(function).parameters
        found[function.__name__] = {
            spelling: re.sub(r"pathlib[\w.]*\.", "", str(declared[each.name].annotation.__origin__))
            for each in commands[function.__name__].params
            for spelling in each.opts
        }
    return found


def arguments(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(getattr(onnx_musco, function)).parameters.values()
    ]


def field_types(value, path=""):
    """Each path in a JSON value with its type. Nulls say nothing, and are left out."""
    if value is None:
        return set()
    found = {f"{path}: {'float' if type(value) is int else type(value).__name__}"}
    if isinstance(value, list):
        return found.union(*(field_types(item, f"{path}[]") for item in value))
    if isinstance(value, dict):
        keyed_by_operator = path.endswith(("other_ms", "other_time_shares"))
        for key, item in value.items():
            found |= field_types(item, f"{path}.{'*' if keyed_by_operator else key}")
    return found
