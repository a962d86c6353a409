"""How this package uses numba: cached entry points, calls by address, and arrays on the stack.

A model is compiled to two C functions, and all other compiled code calls those by address. So the
controller, the planner and the orbit finders are compiled once and then serve every model.
"""

import contextlib
import functools
import hashlib
import inspect
import pickle
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, Self, TypeAlias, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, event, types
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.extending import intrinsic
from numpy.typing import NDArray

from rtcontrol.cache import recall, remember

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

    Compiled code holds copies of its callees, so a change to any of them must count. It uses
    nothing from the package `rig`, so that is left out.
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


class _Cache(NullCache):  # type: ignore[misc]
    """In place of numba's own, which trusts a damaged file, and whose index two processes can mix up."""

    def __init__(self, function: Callable[..., Any], key: str) -> None:
        self._folder, self._function = f"kernels/{key}", function

    def _name(self, signature: Any, codegen: Any) -> str:
        code, closure = self._function.__code__, [cell.cell_contents for cell in self._function.__closure__ or ()]
        depends_on = sys.version, codegen.magic_tuple(), str(signature), code.co_code, code.co_firstlineno, closure
        return f"{self._folder}/{code.co_name}-{hashlib.sha256(repr(depends_on).encode()).hexdigest()[:16]}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with contextlib.suppress(Exception):  # as when a module that it names has moved
            if stored := recall(self._name(signature, context.codegen())):
                return CompileResult._rebuild(context, *pickle.loads(stored))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not compiled.library.has_dynamic_globals:  # those are addresses in this process
            remember(self._name(signature, compiled.codegen), dumps(compiled._reduce()))


def _entry(function: F, **options: Any) -> F:
    entry: Any = numba.njit(error_model="numpy", **options)(function)
    entry._cache = _Cache(function, source_digest(function.__code__.co_filename))
    return cast(F, entry)


def cached_c_function(function: Callable[..., float], key: str, *arguments: Any, **options: Any) -> Any:
    """It returns a float. `key` must change with all that it depends on."""
    compiled: Any = CFunc(function, (arguments, types.float64), {}, {"error_model": "numpy", **options})
    compiled._cache = _Cache(function, key)
    compiled.compile()
    return compiled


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
    key = source_digest(function.__code__.co_filename)
    return cached_c_function(function, key, *map(numba.from_dtype, records), _nrt=False)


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
