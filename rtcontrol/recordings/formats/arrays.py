"""MATLAB workspaces and NumPy archives: variables by name, of which the long arrays are the channels."""

import contextlib
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rtcontrol.recordings.alignment import Signal
from rtcontrol.recordings.formats.sheet import MAX_BYTES, MAX_COLUMNS, Sheet
from rtcontrol.recordings.units import is_time, parse_unit, split_heading, step_from

MAX_DEPTH = 8  # of structs within structs
_OF_TIME = re.compile(r"(^|\.)(x_?(values|axis)|abscissa|time)\.", re.I).search


class _Lane:
    """One vector of a matrix that is on the disk."""

    def __init__(self, matrix: Any, axis: int, number: int) -> None:
        self._matrix, self._axis, self._number = matrix, axis, number

    def __len__(self) -> int:
        return int(self._matrix.shape[self._axis])

    def __getitem__(self, rows: slice) -> Any:
        return self._matrix[(self._number, rows) if self._axis else (rows, self._number)]


def read_npz(path: Path, stack: contextlib.ExitStack, sheet: Sheet) -> list[Signal]:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise ValueError(f"its arrays are larger than {MAX_BYTES >> 30} GB")
    with np.load(path, allow_pickle=False) as arrays:
        return _from_variables(dict(arrays), sheet)


def read_mat(path: Path, stack: contextlib.ExitStack, sheet: Sheet) -> list[Signal]:
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):
        file = stack.enter_context(h5py.File(path, "r", locking=False))
        return _from_variables({key: _from_hdf5(file, file[key], 0) for key in file if not key.startswith("#")}, sheet)
    with warnings.catch_warnings(action="ignore"):
        variables = scipy.io.loadmat(str(path), appendmat=False, squeeze_me=True, struct_as_record=False)
    named = {"a table, string or other object" if key == "None" else key: value for key, value in variables.items()}
    return _from_variables({key: value for key, value in named.items() if not key.startswith("__")}, sheet)


def _from_hdf5(file: Any, node: Any, depth: int) -> Any:
    """As `loadmat` would give it, but with long arrays left on the disk. MATLAB's v7.3 is HDF5."""
    import h5py

    kind = np.bytes_(node.attrs.get("MATLAB_class", b"")).decode()
    if depth > MAX_DEPTH or "MATLAB_object_decode" in node.attrs or node.attrs.get("MATLAB_empty"):
        return None
    if isinstance(node, h5py.Group):
        if kind not in ("struct", ""):
            return None
        fields = {key: _from_hdf5(file, node[key], depth + 1) for key in node}
        if fields and all(isinstance(fields[key], list) and "MATLAB_class" not in node[key].attrs for key in fields):
            return [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]
        return fields
    if node.dtype == h5py.ref_dtype:
        if node.size > MAX_COLUMNS:
            return None
        return [_from_hdf5(file, file[ref], depth + 1) for ref in node[()].ravel()]
    if kind == "char":
        return "".join(map(chr, node[()].T.ravel())) if node.size < 1000 else None
    return node[()] if node.size == 1 else node


def _fields(value: Any) -> Mapping[str, Any] | None:
    if names := getattr(value, "_fieldnames", None):
        return {name: getattr(value, name) for name in names}
    if type(value) in (np.ndarray, np.recarray) and value.dtype.names:
        return {name: value[name] for name in value.dtype.names}
    return value if isinstance(value, dict) else None


def _leaves(name: str, value: Any, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Each is an array of numbers, a text, a list of texts, or None for anything else."""
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if type(value).__name__ in ("MatlabOpaque", "MatlabFunction", "MatlabObject") or depth > MAX_DEPTH:
        yield name, None
    elif (fields := _fields(value)) is not None:
        for key, field in fields.items():
            yield from _leaves(f"{name}.{key}" if name else key, field, depth + 1)
    elif isinstance(value, str) or (kind == "U" and value.size == 1):
        yield name, str(np.ravel(value)[0])
    elif isinstance(value, list) or (kind in ("O", "U") and value.size <= MAX_COLUMNS):
        items = value if isinstance(value, list) else list(value.ravel())
        if items and all(isinstance(item, str) for item in items):
            yield name, [item.strip() for item in items]
        else:
            for number, item in enumerate(items, 1):
                yield from _leaves(f"{name}({number})", item, depth + 1)
    elif isinstance(value, int | float):
        yield name, np.array(value)
    else:
        yield name, value if kind and kind in "fiub" and not hasattr(value, "nnz") else None


class _Workspace:
    """Variables by their dotted names. What describes an array is beside it, or anywhere in a struct of its own."""

    def __init__(self, variables: dict[str, Any]) -> None:
        self.leaves, self.used = dict(_leaves("", variables)), set[str]()
        self.arrays = {key: value for key, value in self.leaves.items() if getattr(value, "size", 0) > 1}
        self._channels = [key for key in self.arrays if not is_time(split_heading(key)[0])]

    def _home(self, key: str) -> str | None:
        """The outermost struct that holds no other channel."""
        homes = (key[: k + 1] for k in range(-1, len(key)) if k < 0 or key[k] == ".")
        return next((home for home in homes if [k for k in self._channels if k.startswith(home)] == [key]), None)

    def _about(self, key: str, shared: bool = False) -> Iterator[tuple[str, str, Any]]:
        """The key, the last word and the value of each, the nearest first. With `shared`, those of all its struct."""
        home, parent = self._home(key), key[: key.rfind(".") + 1]
        for other in sorted(self.leaves, key=lambda k: (not k.startswith(key), not k.startswith(parent), k.count("."))):
            is_beside = other[: other.rfind(".") + 1] == parent
            if other.startswith(key) and other != key and is_beside:
                yield other, other.removeprefix(key).removeprefix("_"), self.leaves[other]
            if (
                (is_beside and (shared or home is not None))
                or (home and other.startswith(home))
                or (home == "" and parent and other.startswith(parent.partition(".")[0] + "."))
            ):
                yield other, other.rpartition(".")[2], self.leaves[other]

    def time_unit(self, key: str) -> str:
        """Of a number that describes a time axis, if that axis names one."""
        axis = key[: found.end()] if (found := _OF_TIME(key)) else f"{key}_"
        texts = (value for other, value in self.leaves.items() if other.startswith(axis) and isinstance(value, str))
        return next((text for text in texts if (parse_unit(text) or ("",))[0] == "s"), "")

    def numbers(self, key: str, meaning: Callable[[str, float, str], float | None]) -> float | None:
        """`meaning` takes a number's name, its value and its unit of time."""
        for other, word, value in self._about(key, shared=True):
            if getattr(value, "size", 0) != 1:
                continue
            if (found := meaning(word, float(np.ravel(value)[0]), self.time_unit(other))) is not None:
                self.used.add(other)
                return found
        return None

    def texts(self, key: str, what: str, count: int) -> list[str]:
        """Its "name" or its "unit", for each of its columns. A label may be either."""
        for other, word, value in self._about(key):
            texts = [value] if isinstance(value, str) else value
            if not isinstance(texts, list) or len(texts) != count or _OF_TIME(other):
                continue
            is_label = re.fullmatch("labels?", word, re.I)
            is_unit = re.fullmatch("units?", word, re.I) or (is_label and re.search("quantity|unit", other, re.I))
            if is_unit if what == "unit" else not is_unit and (is_label or re.fullmatch("names?|title", word, re.I)):
                self.used.add(other)
                return texts
        return []

    def is_against_time(self, key: str) -> bool:
        texts = (value for other, _, value in self._about(key) if _OF_TIME(other) and isinstance(value, str))
        return not any((parse_unit(text) or ("",))[0] == "Hz" for text in texts)


def _step(word: str, value: float, unit: str) -> float | None:
    """An axis's unit of time is not that of a sample rate beside it."""
    is_rate = step_from(word, 2.0) == 0.5
    return step_from(word, value, "" if is_rate or split_heading(word)[1] else unit)


def _start(word: str, value: float, unit: str) -> float | None:
    name, own_unit = split_heading(word)
    factor = (parse_unit(own_unit or unit) or ("", 1.0))[1]
    return value * factor if re.fullmatch(r"t_?0|t_?start|x0|start(_?(time|value))?", name, re.I) else None


def _factor(word: str, value: float, unit: str) -> float | None:
    return value if word.lower() == "factor" else None


def _from_variables(variables: dict[str, Any], sheet: Sheet) -> list[Signal]:
    space, signals = _Workspace(variables), list[Signal]()
    for key, value in space.leaves.items():
        if getattr(value, "size", 0) != 1:
            continue
        if step := _step(key.rpartition(".")[2], float(np.ravel(value)[0]), space.time_unit(key)):
            sheet.step = sheet.step or step
            space.used.add(key)
    for key, values in space.arrays.items():
        values = np.squeeze(values) if isinstance(values, np.ndarray) else values
        if values.ndim > 2 or (values.ndim == 2 and min(values.shape) > MAX_COLUMNS):
            continue
        space.used.add(key)
        axis = int(np.argmax(values.shape))
        lanes = [values] if values.ndim == 1 else [_Lane(values, axis, k) for k in range(min(values.shape))]
        name, unit = split_heading(key)
        numbered = [name] if len(lanes) == 1 else [f"{name} {k}" for k in range(1, len(lanes) + 1)]
        names = space.texts(key, "name", len(lanes)) or numbered
        units = space.texts(key, "unit", len(lanes)) or [unit or space.time_unit(key)] * len(lanes)
        if not space.is_against_time(key):
            sheet.notes.append(f"{names[0]} is not against time, and is left out.")
            continue
        if any(units) and space.numbers(key, _factor) not in (None, 1):
            sheet.notes.append(f"{names[0]} has a factor beside its unit, {units[0]}, so that unit is left out.")
            units = [""] * len(lanes)
        timing = space.numbers(key, _step), space.numbers(key, _start)
        signals += [Signal(*described, *timing) for described in zip(names, units, lanes, strict=True)]
    for key, value in space.leaves.items():
        listed = re.search(r"(names|labels)$|units$", key, re.I)
        if isinstance(value, list) and key not in space.used and listed:
            setattr(sheet, "names" if listed[1] else "units", value)
            space.used.add(key)
    if others := [key for key in space.leaves if key not in space.used]:
        named = ", ".join(others[:20]) + ", ..." * (len(others) > 20)
        sheet.notes.append(f"Left out, as they are no channels: {named}.")
    return signals
