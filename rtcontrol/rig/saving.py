"""Writing a changed rig as a new file that keeps the comments and layout of the one it came from."""

import os
from pathlib import Path
from typing import Any

import tomlkit

from rtcontrol.files import atomic_write, read_text
from rtcontrol.rig.lab import find_axis
from rtcontrol.rig.loading import find_rig, load_rig
from rtcontrol.rig.rig import Rig
from rtcontrol.rig.schema import LAB_NAMES


def check_saving(rig: Rig) -> None:
    if rig.functions:
        raise rig.error("model", "has no file, so no rig file can name it. Give no `out`, and use the result's rig")


def save_rig(rig: Rig, path: Path, preface: list[str]) -> None:
    keys = rig.as_tree()

    def moved(name: str) -> str:
        file, folder = (rig.folder / name).absolute(), path.absolute().parent
        return os.path.relpath(file, folder) if file.is_relative_to(folder) else str(file)

    for table, key in ((keys, "model"), (keys, "plant"), (keys["control"], "law")):
        if table.get(key, "").endswith(".py"):
            table[key] = moved(table[key])
    for key, value in keys["access"].items():
        if key != "insecure":
            keys["access"][key] = moved(value) if isinstance(value, str) else list(map(moved, value))
    comments = "".join(f"# {' '.join(line.split())}\n" for line in preface)
    with atomic_write(path) as draft:
        draft.write_text(f"{comments}\n{rig_text(rig, keys)}", encoding="utf-8", errors="replace")


def rig_text(rig: Rig, keys: dict[str, Any]) -> str:
    """The file that the rig came from, changed to have these keys."""
    document = tomlkit.parse(read_text(find_rig(rig.name), 1 << 20))
    drawn = rig.keys.simulation.any_rig is not None and "shaker" not in document
    if drawn:  # the file lacks the keys that its seed draws
        _update(document, {"simulation": {}}, _only(keys, rig.keys.model_dump(exclude_defaults=True)))
    else:
        _update(document, load_rig(rig.name).as_tree(), keys)
    for table in (document[key] for key in document if key.lower() == "parameters"):
        _keep_lab_names(rig, table)
    return tomlkit.dumps(document)


def _keep_lab_names(rig: Rig, parameters: Any) -> None:
    """A file that gives its forcing in the lab's units goes on doing so, and a learned model's always does."""
    given = {key.lower(): key for key in parameters if key.lower() in LAB_NAMES and key not in rig.parameters}
    for key in ({name: name for name in LAB_NAMES if rig.model.learned} | given).values():
        axis = find_axis(rig, key)
        if axis.parameter not in rig.keys.parameters:
            continue
        parameters[key] = axis.as_given(rig.parameters[axis.parameter])
        parameters.pop(axis.parameter, None)


def _only(tree: dict[str, Any], wanted: dict[str, Any]) -> dict[str, Any]:
    return {key: _only(tree[key], inner) if isinstance(inner, dict) else tree[key] for key, inner in wanted.items()}


def _update(table: Any, old: dict[str, Any], new: dict[str, Any]) -> None:
    for key in old.keys() - new.keys():
        del table[next(known for known in table if known.lower() == key.lower())]
    for key, value in new.items():
        if value != old.get(key):
            spelled = key if key in table else next((known for known in table if known.lower() == key.lower()), key)
            if isinstance(value, dict):
                if spelled not in table:
                    table[spelled] = {}
                _update(table[spelled], old.get(key, {}), value)
            else:
                table[spelled] = value
