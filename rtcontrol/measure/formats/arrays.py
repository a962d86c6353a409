"""MATLAB and NumPy files. The longest arrays are the channels, and a scalar may give the rate."""

import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rtcontrol.errors import InputError
from rtcontrol.measure.formats.delimited import MAX_COLUMNS
from rtcontrol.measure.formats.sheet import Column, Sheet, split_heading, step_from


def read_arrays(path: Path, max_bytes: int) -> Sheet:
    try:
        arrays = dict(_flatten("", _load(path, max_bytes)))
    except NotImplementedError:
        raise InputError(f"{path}: MATLAB's -v7.3 format is not read. Save it with save(..., '-v7').") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror or error}). Check the file.") from None
    except Exception as error:  # zipfile, zlib, numpy and scipy each have their own
        raise InputError(f"{path}: not a usable {path.suffix} file ({error}). Save plain numeric arrays.") from None
    length = max((max(values.shape, default=1) for values in arrays.values()), default=0)
    if length < 2:
        raise InputError(f"{path}: it holds no array of numbers. Save the recording as plain numeric arrays.")
    sheet = Sheet([])
    for key, values in arrays.items():
        if values.size == 1:
            sheet.step = sheet.step or step_from(key.rpartition(".")[2], float(values.item()))
        elif length not in values.shape or values.ndim > 2 or values.size > length * MAX_COLUMNS:
            sheet.notes.append(f"{key} has the shape {values.shape}, unlike the channels, and is left out.")
        else:
            rows = np.atleast_2d(values.T if values.shape[0] == length else values).astype(float)
            name, unit = split_heading(key)
            for count, row in enumerate(rows, 1):
                bad = np.flatnonzero(~np.isfinite(row))
                flaw = f"sample {bad[0] + 1} is {row[bad[0]]}" if len(bad) else None
                sheet.columns.append(Column(f"{name} {count}" if len(rows) > 1 else name, unit, row, flaw))
    if not sheet.columns:
        raise InputError(f"{path}: its arrays are not channels. Save vectors, or a matrix with a column for each.")
    return sheet


def _load(path: Path, max_bytes: int) -> dict[str, Any]:
    if path.suffix.lower() == ".mat":
        import scipy.io

        if sum(8 * np.prod(shape, dtype=float) for _, shape, _ in scipy.io.whosmat(str(path))) > max_bytes:
            raise ValueError(f"its arrays are larger than {max_bytes >> 20} MB")
        return dict(scipy.io.loadmat(str(path), simplify_cells=True))
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > max_bytes:
            raise ValueError(f"its arrays are larger than {max_bytes >> 20} MB")
    with np.load(path, allow_pickle=False) as arrays:
        return dict(arrays)


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    fields = getattr(getattr(value, "dtype", None), "names", None)
    if isinstance(value, dict) or fields:
        for key in fields or value:
            yield from _flatten(f"{name}.{key}" if name else key, value[key])
    elif isinstance(value, np.ndarray | int | float) and np.asarray(value).dtype.kind in "fiu":
        yield name, np.squeeze(value)
