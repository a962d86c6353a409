"""How this package uses numba: cached entry points, calls by address, and arrays on the stack.

A model is compiled to two C functions, and all other compiled code calls those by address. So the
controller, the planner and the orbit finders are compiled once and then serve every model.
"""

import contextlib
import functools
import hashlib
import inspect
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ClassVar, Self, TypeAlias, TypeVar, cast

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


_SCALARS = {int: "i8", float: "f8", complex: "c16", bool: "?"}


class Struct:
    """A record for compiled code, declared by its annotations so that mypy checks its fields.

    A field is a number, a bool, another Struct, or `Annotated[Array, numpy dtype]`. `new` gives the record.
    """

    dtype: ClassVar[np.dtype[Any]]

    def __init_subclass__(cls) -> None:
        fields = []
        for name, kind in inspect.get_annotations(cls).items():
            assert not hasattr(np.record, name), f"outside compiled code, .{name} would be numpy's and not this field"
            annotated = getattr(kind, "__metadata__", None)
            fields.append((name, annotated[0] if annotated else _SCALARS.get(kind, kind)))
        cls.dtype = np.dtype(fields, align=True)

    @classmethod
    def new(cls, **fields: Any) -> Self:
        return cast(Self, new_record(cls.dtype, **fields))


def holder(record: Record) -> Any:
    """The array whose one element is `record`. numba takes that at once, and a bare record only field by field."""
    return np.asarray(record.base).view(np.dtype((np.void, record.dtype)))


def copy_record(record: Record, **fields: Any) -> Record:
    copied = np.frombuffer(bytearray(record.tobytes()), record.dtype).view(np.recarray)[0]
    for name, value in fields.items():
        copied[name] = value
    return copied


@functools.cache
def source_digest(file: str) -> str:
    """A hash of a source file and of all it imports from this package.

    numba notices changes to a function's own file only, and would go on using stale copies of its callees. Compiled
    code uses nothing from the package `rig`, so that is left out.
    """
    digest = hashlib.sha256(numba.__version__.encode())
    path = Path(file)
    if path.is_file():
        source = path.read_bytes()
        digest.update(source)
        for module, first in re.findall(r"^from (rtcontrol(?!\.rig\.)\S*) import \(?\s*(\w+)", source.decode(), re.M):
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


def c_function(function: Callable[..., float], *records: np.dtype[Any]) -> Any:
    """Compile a function of these records, which returns a float, so that `call` can reach it at its `address`."""
    with cached_under(source_digest(function.__code__.co_filename)):
        signature = types.float64(*map(numba.from_dtype, records))
        return numba.cfunc(signature, cache=True, error_model="numpy", _nrt=False)(function)


def _array_on(context: Any, builder: Any, data: Any, count: Any) -> Any:
    array, stride = context.make_array(types.float64[::1])(context, builder), context.get_constant(types.intp, 8)
    context.populate_array(array, data=data, shape=[count], strides=[stride], itemsize=stride, meminfo=None)
    return array._getvalue()


def _floats_at(_: Any, address: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _array_on(context, builder, builder.inttoptr(values[0], ir.DoubleType().as_pointer()), values[1])

    return types.float64[::1](types.int64, types.int64), emit


def _scratch(_: Any, size: Any) -> Any:
    if not isinstance(size, types.IntegerLiteral):
        return None

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        data = cgutils.alloca_once(builder, ir.DoubleType(), size=size.literal_value)
        return _array_on(context, builder, data, context.get_constant(types.intp, size.literal_value))

    return types.float64[::1](size), emit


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
# `count` floats at an address. Python must keep the array that owns them alive.
floats_at: Callable[[int, int], Array] = intrinsic(_floats_at)
# Call a C function that returns a double. Records and arrays, which must be contiguous, are passed as pointers.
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
