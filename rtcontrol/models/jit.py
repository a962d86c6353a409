"""How this package uses numba: cached entry points, calls by address, and arrays on the stack.

A model is compiled to two C functions, and all other compiled code calls those by address. So the
controller, the planner and the orbit finders are compiled once and then serve every model.
"""

import contextlib
import functools
import hashlib
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, event, types
from numba.extending import intrinsic
from numpy.typing import NDArray

from rtcontrol.files import cache_folder

Array: TypeAlias = NDArray[np.float64]
Record: TypeAlias = Any  # one element of a structured array; compiled code gets it by reference
F = TypeVar("F", bound=Callable[..., Any])

_ROOT = Path(__file__).parents[2]


def new_record(dtype: np.dtype[Any], **fields: Any) -> Record:
    record = np.zeros(1, dtype).view(np.recarray)[0]
    for name, value in fields.items():
        record[name] = value
    return record


def holder(record: Record) -> Any:
    """The array whose one element is `record`. numba takes that at once, and a bare record only field by field."""
    return np.asarray(record.base).view(np.dtype((np.void, record.dtype)))


def copy_record(record: Record, **fields: Any) -> Record:
    return new_record(record.dtype, **{name: record[name] for name in record.dtype.names} | fields)


@functools.cache
def source_digest(file: str) -> str:
    """A hash of a source file and of all it imports from this package.

    numba notices changes to a function's own file only, and would go on using stale copies of its callees.
    """
    digest = hashlib.sha256(numba.__version__.encode())
    path = Path(file)
    if path.is_file():
        source = path.read_bytes()
        digest.update(source)
        for module, first in re.findall(r"^from (rtcontrol\S*) import \(?\s*(\w+)", source.decode(), re.M):
            base = _ROOT.joinpath(*module.split("."))
            digest.update(source_digest(f"{base / first if base.is_dir() else base}.py").encode())
    return digest.hexdigest()[:16]


@contextlib.contextmanager
def cached_under(key: str) -> Iterator[None]:
    """Functions decorated inside this block keep their machine code in the user's cache folder."""
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_folder() / "kernels" / key)
    try:
        yield
    finally:
        numba.config.CACHE_DIR = previous


def _entry(function: F, **options: Any) -> F:
    with cached_under(source_digest(function.__code__.co_filename)):
        return cast(F, numba.njit(cache=True, error_model="numpy", **options)(function))


def kernel(function: F) -> F:
    """Long work called from Python. It lets go of the GIL, so it can run beside the loop."""
    return _entry(function, nogil=True)


def tick_kernel(function: F) -> F:
    """Short work called from Python inside a tick. The compiler refuses it if it allocates."""
    return _entry(function, _nrt=False)


def inner(function: F) -> F:
    """A function that compiled code calls. It cannot allocate, so it counts no references."""
    return cast(F, numba.njit(error_model="numpy", _nrt=False, no_cfunc_wrapper=True)(function))


def _scratch(_: Any, size: Any) -> Any:
    if not isinstance(size, types.IntegerLiteral):
        return None
    array_type = types.float64[::1]

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        array = context.make_array(array_type)(context, builder)
        count, stride = (context.get_constant(types.intp, n) for n in (size.literal_value, 8))
        data = cgutils.alloca_once(builder, ir.DoubleType(), size=size.literal_value)
        context.populate_array(array, data=data, shape=[count], strides=[stride], itemsize=stride, meminfo=None)
        return array._getvalue()

    return array_type(size), emit


def _call(_: Any, address: Any, arguments: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        passed = [
            context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
            for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[1]), strict=True)
        ]
        signature = ir.FunctionType(ir.DoubleType(), [value.type for value in passed])
        return builder.call(builder.inttoptr(values[0], signature.as_pointer()), passed)

    return types.float64(address, arguments), emit


# An uninitialised array of constant size. It must not outlive the function that made it.
scratch: Callable[[int], Array] = intrinsic(prefer_literal=True)(_scratch)
# Call a C function that returns a double. Arrays must be contiguous, and are passed as pointers.
call: Callable[[int, tuple[Any, ...]], float] = intrinsic(_call)


@functools.cache
def announce_compiling(say: Callable[[str], None]) -> None:
    """Say so, once, if the cache misses and there will be a wait."""

    class Listener(event.Listener):  # type: ignore[misc]
        told = False

        def on_start(self, compiling: Any) -> None:
            if not self.told:
                self.told = True
                say("Compiling. This takes up to a minute, and happens only once.")

        def on_end(self, compiling: Any) -> None:
            pass

    event.register("numba:run_pass", Listener())
