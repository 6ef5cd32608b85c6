"""The public surface of whichever torchcf is on the path. Run it as a module at a release to store that release's."""

import inspect
import json

import torchcf
from torchcf.cli.parser import _build


def parameters(function):
    """Name → (kind, place among the positional ones, default)."""
    found = {}
    for place, (name, p) in enumerate(inspect.signature(function).parameters.items()):
        default = "required" if p.default is p.empty else repr(p.default)
        found[name] = [p.kind.name, place if p.kind <= p.POSITIONAL_OR_KEYWORD else None, default]
    return found


def calls():
    found = {}
    for name in set(torchcf.__all__) - {"__version__"}:
        thing = getattr(torchcf, name)
        found[name] = {} if inspect.isclass(thing) and issubclass(thing, Exception) else parameters(thing)
        for member, value in inspect.getmembers(thing) if inspect.isclass(thing) else ():
            function = getattr(value, "fget", value)
            ours = getattr(function, "__module__", None) and function.__module__.startswith("torchcf")
            internal = member.startswith("_") or member in ("init", "step", "progress", "extract", "activate")
            if ours and inspect.isroutine(function) and not internal:
                found[f"{name}.{member}"] = parameters(function)
    return found


def flags():
    commands = next(action for action in _build()._actions if action.dest == "command").choices
    return {
        name: {flag: action.required for action in parser._actions for flag in action.option_strings}
        for name, parser in commands.items()
    }


if __name__ == "__main__":
    print(json.dumps({"calls": calls(), "flags": flags()}, sort_keys=True))
