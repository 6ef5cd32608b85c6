"""Config files: YAML or JSON, in whatever encoding an editor saved them."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from torchcf.errors import InputError, unknown
from torchcf.files.paths import PathLike, existing, write_text
from torchcf.model.scenario import PRESETS, Scenario


class _Loader(yaml.SafeLoader):
    """Reads 1e-9 as a number, and refuses a key that appears twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        keys = [key.value for key, _ in node.value]
        for index, (key, _) in enumerate(node.value):
            if key.value in keys[:index]:
                raise yaml.MarkedYAMLError(problem=f"{key.value!r} appears twice", problem_mark=key.start_mark)
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789")
)


class _Dumper(yaml.SafeDumper):
    """Writes a list on one line."""


_Dumper.add_representer(list, lambda dumper, items: dumper.represent_sequence("tag:yaml.org,2002:seq", items, True))


def read_config(path: PathLike) -> dict[str, Any]:
    """The mapping in a file."""
    data = existing(path).read_bytes()
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    text = re.sub(r"(?m)[ \t]+(?=\r?$)", "", text.replace("\xa0", " ").lstrip("\ufeff").rstrip("\x1a"))
    try:
        values = yaml.load(text.replace("\t", " ") if text.lstrip().startswith("{") else text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line}: {error.problem}. Write `key: value` lines, indented with spaces") from None
    except (yaml.YAMLError, ValueError, RecursionError):
        raise InputError(f"{path} is not a YAML or JSON file") from None
    if not isinstance(values, dict):
        raise InputError(f"{path} holds no settings: write `key: value` lines")
    return values


def write_config(path: PathLike, values: Mapping[str, Any], comment: str) -> None:
    text = yaml.dump(json.loads(json.dumps(values, default=repr)), Dumper=_Dumper, sort_keys=False, allow_unicode=True)
    write_text(path, "".join(f"# {line}\n" for line in comment.splitlines()) + text)


def find_scenario(source: PathLike | Mapping[str, Any] | Scenario) -> Scenario:
    """The scenario that a preset's name, a config file or its mapping stands for."""
    if isinstance(source, Scenario):
        return source
    if isinstance(source, Mapping):
        changes = {str(key): value for key, value in source.items()}
        return Scenario.preset(str(changes.pop("preset", "paper")), **changes)
    if source in PRESETS:
        return Scenario.preset(str(source))
    if not Path(source).suffix and not Path(source).exists():
        raise unknown("scenario", source, PRESETS)
    return find_scenario(read_config(source))
