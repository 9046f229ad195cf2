"""Read the values of a chapter's parameters, each by the type of its default.

Values from the command line and from a YAML file both arrive here as text. YAML's own typing would
make 1e-3 a string, 010 the number eight, and a folder named "no" a truth value.
"""

import json
import math
import re
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import Any

Text = str | list[str] | dict[str, "Text"]

TRUTH = {"true": True, "yes": True, "on": True, "1": True}
TRUTH |= {"false": False, "no": False, "off": False, "0": False}
NOTHING = {"", "~", "none", "null"}
MAX_FILE_BYTES = 2**20  # a parameter file has a few hundred


def read_value(name: str, text: Text, default: Any) -> Any:
    """Return what `text` means for a parameter whose default is `default`.

    >>> read_value("snr_db", "10,15", default=[8.0]), read_value("trials", "1e3", default=100)
    ([10.0, 15.0], 1000)
    >>> read_value("scenario", "constellation=16qam, n_subcarriers=64", default={})
    {'constellation': '16qam', 'n_subcarriers': 64}
    """
    if isinstance(default, dict):
        return {key: _untyped(value) for key, value in _mapping(name, text).items()}
    if isinstance(text, dict):
        raise ValueError(f"{name} takes no names of its own, got {', '.join(text) or '{}'}")
    if isinstance(default, list | tuple):
        kinds = {type(item) for item in default}
        kind = kinds.pop() if len(kinds) == 1 else float
        items = _split(text, kind) if isinstance(text, str) else text
        if default and not items:
            raise ValueError(f"{name} must have at least one value, got {text!r}")
        return [_read_item(f"each value of {name}", item, kind) for item in items]
    if isinstance(text, list):
        raise ValueError(f"{name} must be one value, got the list [{', '.join(text)}]")
    if default is None:
        return None if text.lower() in NOTHING else text
    return _read_item(name, text, type(default))


def _mapping(name: str, text: Text) -> dict[str, Text]:
    """Read ``{key: value, ...}``, with or without the braces, and with ``=`` for the colon too."""
    if isinstance(text, dict):
        return text
    form = f"{name} must have the form {{key: value, key: value}}, got {text!r}"
    if isinstance(text, list):
        raise ValueError(form)
    inside = "" if text.lower() in NOTHING else text.strip().removeprefix("{").removesuffix("}")
    try:
        pairs = re.split(r",(?=\s*[^,=:]+[=:])(?![^(]*\))", inside)
        settings = _parse(f"{{{', '.join(map(_as_yaml, pairs))}}}".encode(), name)
    except ValueError as error:
        raise ValueError(f"{form} ({error})") from error
    if "" in settings.values():
        raise ValueError(form)
    return settings


def _as_yaml(pair: str) -> str:
    """Let a value be a receiver, as mine.py:notch(width=2) is, or a list with no brackets."""
    key, value = [*re.split("[=:]", pair.strip().removesuffix(","), maxsplit=1), ""][:2]
    if re.fullmatch(r"[^'\"[{]*\w(:[\w.]+|(:[\w.]+)?\(.*\))", value := value.strip()):
        return f"{key}: {json.dumps(value, ensure_ascii=False)}"
    bare_list = re.fullmatch(r"\(?([^'\"[{()]+,[^'\"[{()]+)\)?", value)
    return key and f"{key}: {f'[{bare_list[1]}]' if bare_list else value.replace('=', ': ')}"


def _untyped(text: Text) -> Any:
    """Read a value that has no default to go by."""
    if not isinstance(text, str):
        return [_untyped(item) for item in text]
    with suppress(ValueError):
        return _read_item("", text, int if text.lstrip("+-").isdecimal() else float)
    return None if text.lower() in NOTHING else TRUTH.get(text.lower(), text)


def _split(text: str, kind: type) -> list[str]:
    inside = text.strip()
    if inside[:1] + inside[-1:] in ("[]", "()"):
        inside = inside[1:-1]
    separator = "," if kind is str else r"\s*[,;]\s*|\s+"
    inside = inside.strip().removesuffix(",")
    return [item.strip().strip("'\"") for item in re.split(separator, inside)] if inside else []


def _read_item(name: str, text: str, kind: type) -> Any:
    if kind is str:
        return text
    if kind is bool:
        if text.lower() not in TRUTH:
            raise ValueError(f"{name} must be true or false, got {text!r}")
        return TRUTH[text.lower()]
    digits = text.lower().replace("\N{MINUS SIGN}", "-").replace(".inf", "inf")
    try:
        number = float(digits)
    except ValueError:
        number = math.nan
    if kind is int:
        if not number.is_integer():
            raise ValueError(f"{name} must be a whole number, got {text!r}")
        return int(Decimal(digits))  # a float would round a long seed
    if math.isnan(number):
        raise ValueError(f"{name} must be a number, got {text!r}")
    return number


def read_file(path: Path) -> dict[str, Text]:
    """Return the settings in a YAML file, as text."""
    with path.open("rb") as file:
        content = file.read(MAX_FILE_BYTES + 1)
    if len(content) > MAX_FILE_BYTES:
        raise ValueError(f"{path} is too large for a parameter file: over {MAX_FILE_BYTES} bytes")
    return _parse(content, path)


def _parse(content: bytes, path: Path | str) -> dict[str, Text]:
    import yaml

    try:
        # Given bytes, PyYAML reads the encoding from a byte-order mark.
        document = yaml.compose(content, yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise ValueError(f"{path}, line {line}, is not valid YAML: {error.problem}") from error
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not text in UTF-8; save it with that encoding") from error
    if not isinstance(document, yaml.MappingNode):
        raise ValueError(f"{path} must hold lines of the form 'name: value'")
    return _settings(document, path)


def _settings(mapping: Any, path: Path | str, *, nested: bool = False) -> dict[str, Text]:
    import yaml

    settings: dict[str, Text] = {}
    for key, value in mapping.value:
        place = f"{path}, line {key.start_mark.line + 1}"
        is_list = isinstance(value, yaml.SequenceNode)
        is_mapping = isinstance(value, yaml.MappingNode) and not nested
        items = value.value if is_list else [] if is_mapping else [value]
        if not all(isinstance(node, yaml.ScalarNode) for node in [key, *items]):
            raise ValueError(f"{place}: expected a name with one value or a flat list")
        if key.value in settings:
            raise ValueError(f"{place}: {key.value} is set twice")
        if is_mapping:
            settings[key.value] = _settings(value, path, nested=True)
        else:
            settings[key.value] = [node.value for node in items] if is_list else value.value
    return settings
