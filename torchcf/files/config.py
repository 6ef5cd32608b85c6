"""Config files: YAML or JSON, in whatever encoding an editor saved them."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from torchcf.errors import InputError, unknown
from torchcf.files.formats.text import decoded
from torchcf.files.paths import PathLike, existing, write_text
from torchcf.model.presets import PRESETS
from torchcf.model.scenario import Scenario

CONFIGS = (".yaml", ".yml", ".json")

_LONGEST, _MOST_VALUES, _DEEPEST = 2**20, 50_000, 20
"""Limits on a config's bytes, values and nesting. The sites of ten thousand users fit within them."""


class _Loader(yaml.SafeLoader):
    """Reads 1e-9 as a number, and refuses a key that appears twice."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.path: list[Any] = []
        self.count, self.sizes = 0, dict[int, tuple[int, int]]()  # For each node: its values, and its levels.

    def compose_node(self, parent: Any, index: Any) -> Any:
        """Refuses what is nested too deep, or would be too large with its aliases written out."""
        self.path.append(index)
        if len(self.path) > _DEEPEST:
            raise InputError(f"is nested more than {_DEEPEST} deep")
        before, alias = self.count, self.check_event(yaml.AliasEvent)
        node = super().compose_node(parent, index)
        if alias and id(node) not in self.sizes:
            raise InputError("has an anchor that holds itself")
        count, depth = self.sizes[id(node)] if alias else (1, 0)
        self.count += count
        if self.count > _MOST_VALUES or len(self.path) + depth > _DEEPEST:
            raise InputError(
                f"holds more than {_MOST_VALUES:,} values or {_DEEPEST} levels, with its aliases written out"
            )
        if not alias and node is not None:
            parts = [] if isinstance(node, yaml.ScalarNode) else node.value
            parts = [x for pair in parts for x in pair] if isinstance(node, yaml.MappingNode) else parts
            self.sizes[id(node)] = self.count - before, 1 + max((self.sizes[id(x)][1] for x in parts), default=0)
        self.path.pop()
        return node

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():
            if isinstance(key.value, str) and key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"{key.value!r:.60} appears twice", problem_mark=key.start_mark)
            seen.add(str(key.value) if isinstance(key, yaml.ScalarNode) else "")
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789")
)


class _Dumper(yaml.SafeDumper):
    """Writes a list on one line."""


_Dumper.add_representer(list, lambda dumper, items: dumper.represent_sequence("tag:yaml.org,2002:seq", items, True))


def read_config(path: PathLike) -> dict[str, Any]:
    """The mapping in a file."""
    if existing(path).stat().st_size > _LONGEST:
        raise InputError(f"{path} has more than {_LONGEST // 2**20} MB, so it is no config")
    text = re.sub(r"(?m)[ \t]+(?=\r?$)", "", decoded(existing(path).read_bytes()))
    try:
        values = yaml.load(text.replace("\t", " ") if text.lstrip().startswith("{") else text, _Loader)
    except InputError as error:
        raise InputError(f"{path} {error}") from None
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(
            f"{path}{line}: {error.problem!s:.200}. Write `key: value` lines, indented with spaces"
        ) from None
    except (yaml.YAMLError, ValueError, TypeError, LookupError, AttributeError, RecursionError):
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
