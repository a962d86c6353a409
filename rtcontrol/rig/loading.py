"""Reading a rig file, applying overrides, and saying exactly what is wrong with one."""

import copy
import math
import re
import tomllib
import typing
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from rtcontrol.errors import InputError, suggest
from rtcontrol.files import read_text
from rtcontrol.models.model import FUNCTIONS, Model, make_model
from rtcontrol.plugins import forget_files
from rtcontrol.rig.any_rig import draw_outline
from rtcontrol.rig.checking import check_rig
from rtcontrol.rig.lab import AMPLITUDE, in_model_units
from rtcontrol.rig.rig import MODELS, Rig
from rtcontrol.rig.schema import LAB_NAMES, LEARNED, MEASURES, NO_MODEL, VERSION, RigFile
from rtcontrol.rig.sheet import sheet_keys

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the rig files inside the package, and a checkout beside it.
BUNDLED = _PACKAGE / "rigs" if (_PACKAGE / "rigs").is_dir() else _PACKAGE.parent / "rigs"
AnyRig = Rig | str | Path
STEPS_PER_PERIOD = 200
USB_BAUD = 4_000_000  # native USB ignores the baud, so this only has to be enough
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")


def bundled_rigs() -> list[str]:
    return sorted(path.stem for path in BUNDLED.glob("*.toml"))


def find_rig(rig: str | Path) -> Path:
    if Path(rig).is_file():
        return Path(rig)
    if str(rig).lower() in bundled_rigs():
        return BUNDLED / f"{str(rig).lower()}.toml"
    raise InputError(f"{rig}: no such rig file or bundled rig. {suggest(str(rig), bundled_rigs())}")


def load_rig(rig: str | Path | Rig, overrides: Mapping[str, Any] | None = None, *, seed: int = 0) -> Rig:
    """Read and check a rig file, or the bundled rig of that name. Given a rig, make a changed copy of it.

    `overrides` maps a model parameter, or any key by its dotted path, to a new value. `seed` chooses a `shaker-any`.
    """
    if isinstance(rig, Rig):
        return build_rig(rig.name, rig.folder, rig.as_tree(), overrides, rig.functions, seed)
    forget_files()
    path = find_rig(rig)
    text = read_text(path, 1 << 20)
    try:
        tree = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(_syntax_message(str(rig), text, error)) from None
    if not tree:
        raise InputError(f"{rig}: it is empty. `rtcontrol init FILE` writes one to start from.")
    return build_rig(str(rig), path.absolute().parent, tree, overrides, None, seed)


def make_rig(
    rhs: Callable[..., Any],
    parameters: Mapping[str, float],
    channels: Mapping[str, Mapping[str, float]],
    *,
    states: Sequence[str] = ("x", "v"),
    forcing: str | None = None,
    switching: Callable[..., Any] | None = None,
    reset: Callable[..., Any] | None = None,
    angles: Sequence[str] = (),
    units: Mapping[str, str] | None = None,
    **tables: Mapping[str, Any],
) -> Rig:
    """A rig whose model is given as functions. `parameters`, `channels` and any further `tables` are a rig file's.

    Unless `control` says otherwise, the first channel steers, under the planned law, 200 times in a forcing period.
    """
    code = getattr(getattr(rhs, "py_func", rhs), "__code__", None)
    name, file = getattr(rhs, "__name__", "rhs"), code.co_filename if code else "make_rig"
    if not (isinstance(parameters, Mapping) and isinstance(channels, Mapping)):
        raise InputError(
            "make_rig: give parameters as {'omega': 1.2, ...}, and channels as "
            "{'force': {'max_input': 0.3, 'max_rate': 1}}."
        )
    channel_units = dict.fromkeys(channels, "N") | dict(units or {})
    model = make_model(file, rhs, switching, states, list(parameters), channel_units, forcing, reset, angles)
    control: dict[str, Any] = {"channel": next(iter(channels)), "law": "planned"}
    if "link" not in tables and isinstance(omega := _plain(parameters["omega"]), int | float) and omega > 0:
        control["step"] = 2 * math.pi / omega / STEPS_PER_PERIOD
    tree = {"version": VERSION, "model": FUNCTIONS, "parameters": parameters, "channels": channels, **tables}
    return build_rig(name, Path.cwd(), _plain(tree | {"control": control | dict(tables.get("control", {}))}), {}, model)


def _plain(value: Any) -> Any:
    """Python's own types, as a rig file would give them."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def build_rig(
    name: str,
    folder: Path,
    tree: dict[str, Any],
    overrides: Mapping[str, Any] | None,
    functions: Model | None = None,
    seed: int = 0,
) -> Rig:
    tree = _fold_case(name, copy.deepcopy(tree), RigFile)
    if isinstance(tree.get("version"), int) and tree["version"] != VERSION:
        raise InputError(f"{name}: version is {tree['version']}, but this rtcontrol reads {VERSION}. Upgrade it.")
    seed = _plain(seed)
    if type(drawn := _plain((overrides or {}).get("simulation.any_rig"))) is int:
        seed = drawn
    tree = {"parameters": {}} | _with_drawn_keys(name, tree, seed)
    for key, value in (overrides or {}).items():
        _override(name, tree, key, value)
    try:
        keys = RigFile.model_validate(tree)
    except ValidationError as error:
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise InputError("\n".join(f"{name}: {_explain(problem)}" for problem in problems[:8])) from None
    functions = functions if keys.model == FUNCTIONS else None
    rig = Rig(name, folder, _respell(Rig(name, folder, keys, functions)), functions)
    rig = in_model_units(rig, {key.lower().removeprefix("parameters.") for key in overrides or ()})
    check_rig(rig)
    return rig


def _with_drawn_keys(name: str, tree: dict[str, Any], seed: int) -> dict[str, Any]:
    """`shaker-any` gets its keys from the seed. Once it has them, it stays that rig."""
    simulation = tree.get("simulation")
    if not isinstance(simulation, dict) or type(own := simulation.get("any_rig")) is not int:
        return tree
    if "shaker" in tree:
        if seed not in (0, own):
            raise InputError(f"{name} is the rig that the seed {own} draws, and not {seed}. Leave the seed out.")
        return tree
    sheet = draw_outline(seed or own, simulation.get("second_mode") is True).sheet
    drawn: dict[str, Any] = sheet_keys(sheet) | {"simulation": {}}
    drawn["link"]["baud"] = USB_BAUD
    tables = {key: drawn[key] | table for key, table in tree.items() if key in drawn and isinstance(table, dict)}
    tables["simulation"]["any_rig"] = seed or own
    return drawn | tree | tables


def access_overrides(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options key, server_key, allow and insecure, as overrides. Those that are None were not given."""
    files = {f"access.{name}_file": given.get(name) for name in ("key", "server_key")}
    allowed = [str(Path(path).absolute()) for path in given.get("allow") or ()]
    overrides = {key: path and str(Path(path).absolute()) for key, path in files.items()}
    return overrides | {"access.allowed_clients": allowed or None, "access.insecure": given.get("insecure") or None}


def parse_settings(settings: list[str]) -> dict[str, Any]:
    """`NAME=VALUE` words as overrides. A value is read as in a rig file, but text needs no quotes."""
    overrides: dict[str, Any] = {}
    for setting in settings:
        key, _, text = (part.strip() for part in setting.partition("="))
        if not key or not text:
            raise InputError(f"--set {setting}: write it as NAME=VALUE, such as a=0.68.")
        try:
            overrides[key] = tomllib.loads(f"value = {text}")["value"]
        except ValueError:
            try:
                overrides[key] = float(text)
            except ValueError:
                overrides[key] = text
    return overrides


def _syntax_message(name: str, text: str, error: Exception) -> str:
    number = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1].strip()[:100] if number else ""
    remedy = 'Each line is a [table], a # comment, or key = value with text in "quotes".'
    if _DECIMAL_COMMA.search(line):
        remedy = "Write numbers with a decimal point, not a comma."
    elif re.search("[“”‘’„−–\u00a0]", line):
        remedy = "Retype the typographic quotes, dashes or spaces on that line as plain ones."
    return f"{name}: not valid TOML: {error}{f', in `{line}`' if line else ''}. {remedy}"


def _table_type(annotation: Any) -> type[BaseModel] | None:
    """The table inside an annotation such as `Link | None` or `dict[str, Channel]`."""
    for kind in (annotation, *typing.get_args(annotation)):
        if typing.get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, BaseModel):
            return kind
    return None


def _fold_case(name: str, tree: dict[str, Any], table: type[BaseModel]) -> dict[str, Any]:
    folded: dict[str, Any] = {}
    for key, value in tree.items():
        field = table.model_fields.get(key.lower())
        if key.lower() in folded:
            raise InputError(f"{name}: {key} is given twice, in different letter case. Remove one.")
        if field and isinstance(value, dict) and (inner := _table_type(field.annotation)):
            if typing.get_origin(field.annotation) is dict:
                value = {k: _fold_case(name, v, inner) if isinstance(v, dict) else v for k, v in value.items()}
            else:
                value = _fold_case(name, value, inner)
        is_word = (
            key.lower() in ("model", "law", "transport", "kind", "measures")
            and isinstance(value, str)
            and "." not in value
        )
        folded[key.lower()] = value.lower() if is_word else value
    return folded


def spelled(word: str, known: typing.Iterable[str]) -> str:
    """The one known name that differs from `word` in letter case alone, or else `word`."""
    matches = [name for name in known if name.lower() == word.lower()]
    return matches[0] if len(matches) == 1 else word


def _respell(rig: Rig) -> RigFile:
    """Spell parameters and channels as the model does, and a lone sensor of the second state as one of velocity."""
    name, keys = rig.name, rig.keys
    if not (keys.model.endswith(".py") or keys.model in MODELS or rig.functions):
        return keys
    model = rig.oscillator
    parameters = {spelled(key, {*model.parameters, *LAB_NAMES}): value for key, value in keys.parameters.items()}
    known = {*model.channels, "drive"}
    channels = {spelled(key, known): value for key, value in keys.channels.items()}
    if len(parameters) < len(keys.parameters) or len(channels) < len(keys.channels):
        raise InputError(f"{name}: a parameter or channel is given twice, in different letter case. Remove one.")
    control = keys.control.model_copy(update={"channel": spelled(keys.control.channel, known)})
    sensor = keys.sensor
    if keys.link and sensor.states == list(model.states[1:2]) and sensor.measures == MEASURES[0]:
        sensor = sensor.model_copy(update={"states": None, "measures": MEASURES[1]})
    return keys.model_copy(
        update={"sensor": sensor, "parameters": parameters, "channels": channels, "control": control}
    )


def _dotted_keys(table: type[BaseModel] = RigFile, prefix: str = "") -> Iterator[str]:
    for key, field in table.model_fields.items():
        inner = _table_type(field.annotation)
        if inner and typing.get_origin(field.annotation) is not dict:
            yield from _dotted_keys(inner, f"{prefix}{key}.")
        else:
            yield prefix + key


def _override(name: str, tree: dict[str, Any], key: str, value: Any) -> None:
    path = key.split(".")
    parameters = tree.get("parameters")
    if len(path) == 1 and isinstance(parameters, dict):
        if spelled(key, parameters) in parameters or key not in RigFile.model_fields:
            path = ["parameters", key]
        known = [*parameters, "omega", *LAB_NAMES]
        # A file that gives its forcing in the lab's units lacks the model's name for it, which is checked later.
        is_written = tree.get("model", NO_MODEL) not in (NO_MODEL, LEARNED)
        all_listed = is_written and spelled(AMPLITUDE, parameters) not in parameters
        if path[0] == "parameters" and spelled(key, known) not in known and all_listed:
            leaf = "step" if key == "h" else key
            dotted = [other for other in _dotted_keys() if other.endswith(f".{leaf}")]
            hint = f"Did you mean '{dotted[0]}'?" if dotted else suggest(key, known)
            raise InputError(f"{name}: '{key}' is not a parameter of this rig. {hint}")
    node = tree
    for part in path[:-1]:
        node = node.setdefault(spelled(part, node), {})
        if not isinstance(node, dict):
            raise InputError(f"{name}: cannot set {key}, because {part} is not a table.")
    node[spelled(path[-1], node)] = _plain(value)


def _explain(problem: Mapping[str, Any]) -> str:
    path = [str(part) for part in problem["loc"]]
    key, given = ".".join(path), problem["input"]
    if problem["type"] == "missing":
        return f"{key} is missing. Add it; `rtcontrol init FILE` writes an example."
    if problem["type"] == "extra_forbidden":
        table: type[BaseModel] = RigFile
        for part in path[:-1]:
            if part in table.model_fields:
                table = _table_type(table.model_fields[part].annotation) or table
        elsewhere = [known for known in _dotted_keys() if known.rpartition(".")[2] == path[-1]]
        hint = f"It belongs at {elsewhere[0]}." if elsewhere else suggest(path[-1], table.model_fields)
        return f"{key} is not a known key. {hint}"
    wanted = "should be a [table]" if problem["type"] in ("model_type", "dict_type") else problem["msg"]
    remedy = "Correct it."
    if isinstance(given, str) and _DECIMAL_COMMA.fullmatch(given):
        remedy = "Write it with a decimal point, not a comma."
    return f"{key} {wanted.removeprefix('Input ')}, but is {repr(given)[:60]}. {remedy}"


def as_rig(rig: AnyRig, changes: dict[str, Any] | None = None, seed: int = 0) -> Rig:
    """Changes that are None were not asked for."""
    given = {key: value for key, value in (changes or {}).items() if value is not None}
    if isinstance(rig, Rig) and not given and (not seed or rig.keys.simulation.any_rig in (None, seed)):
        return rig
    return load_rig(rig, given, seed=seed)
