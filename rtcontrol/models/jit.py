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
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ClassVar, Self, TypeAlias, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult
from numba.core.registry import CPUDispatcher
from numba.core.serialize import dumps
from numba.core.types.misc import CPointer, unliteral
from numba.extending import intrinsic
from numpy.typing import NDArray

from rtcontrol.cache import recall, remember
from rtcontrol.locks import in_turn
from rtcontrol.models.linking import lazily

Array: TypeAlias = NDArray[np.float64]
Record: TypeAlias = Any  # one element of a structured array; compiled code gets it by reference
F = TypeVar("F", bound=Callable[..., Any])

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from ((?:rtcontrol(?!\.rig\.)|firmware_sim)\S*) import \(?\s*(\w+(?:, \w+)*)", re.M)
PATIENCE = 60.0  # seconds for another process to compile a function
STAGES = {  # by how a module's name begins
    "rtcontrol_model": "the model",
    "rtcontrol.orbits": "the orbit finders",
    "rtcontrol.control": "the controller",
    "rtcontrol.fitting": "the fit",
    "rtcontrol.procedures": "the procedure",
}
_listeners: list[Callable[[str], None]] = []  # each gets the module of a function that the cache lacks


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
    return np.asarray(record.base).view(_plain(record.dtype))


@functools.cache
def _plain(dtype: np.dtype[Any]) -> Any:
    """Always the same object, or numba would compare it field by field in every call."""
    return np.dtype((np.void, dtype))


R = TypeVar("R", bound=Struct)


def quick_view(record: R) -> R:
    """The same memory, with numbers that Python reads and writes ten times as fast. Compiled code cannot take it."""
    return cast(R, _c_type(record.dtype).from_buffer(holder(record).view(np.uint8)))


@functools.cache
def _c_type(dtype: np.dtype[Any]) -> Any:
    return np.ctypeslib.as_ctypes_type(_plain(dtype))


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
        for module, names in _IMPORT.findall(source.decode()):
            base = _ROOT.joinpath(*module.split("."))
            for stem in [base / name for name in names.split(", ")] if base.is_dir() else [base]:
                digest.update(source_digest(f"{stem}.py").encode())
    return digest.hexdigest()[:16]


class _Cache(NullCache):  # type: ignore[misc]
    """In place of numba's own, which trusts a damaged file, and whose index two processes can mix up."""

    def __init__(self, function: Callable[..., Any], key: str) -> None:
        self._folder, self._function = f"kernels/{key}", function

    def _name(self, signature: Any, codegen: Any) -> str:
        code, closure = self._function.__code__, [cell.cell_contents for cell in self._function.__closure__ or ()]
        depends_on = sys.version, codegen.magic_tuple(), str(signature), code.co_code, code.co_firstlineno, closure
        return f"{self._folder}/{code.co_name}-{hashlib.sha256(repr(depends_on).encode()).hexdigest()[:16]}.nbc"

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """Or loading. If another process is compiling the same function, this one waits for the result."""
        with lazily(), in_turn(f"{self._folder}/{self._function.__name__}", PATIENCE):
            yield

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with contextlib.suppress(Exception):  # as when a module that it names has moved
            if stored := recall(self._name(signature, context.codegen())):
                return CompileResult._rebuild(context, *pickle.loads(stored))
        for listener in _listeners:
            listener(self._function.__module__)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name)  # builds it
        if not compiled.library.has_dynamic_globals:  # those are addresses in this process
            remember(self._name(signature, compiled.codegen), dumps(compiled._reduce()))


class _Entry(CPUDispatcher):  # type: ignore[misc]
    def compile(self, signature: Any) -> Any:
        with self._cache.compiling() if isinstance(self._cache, _Cache) else lazily():
            return super().compile(signature)

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """Or each constant that a caller passes would get a copy of its own."""
        return super().get_call_template(tuple(map(unliteral, arguments)), keywords)


class _Inner(_Entry):
    @functools.cached_property
    def _for_python(self) -> Any:
        return tick_kernel(self.py_func)

    def __call__(self, *arguments: Any) -> Any:
        return self._for_python(*arguments)


def _dispatcher(kind: type[_Entry], function: Callable[..., Any], **options: Any) -> Any:
    return kind(function, {}, {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options})


def _entry(function: F, **options: Any) -> F:
    entry = _dispatcher(_Entry, function, **options)
    entry._cache = _Cache(function, source_digest(function.__code__.co_filename))
    return cast(F, entry)


def cached_c_function(function: Callable[..., float], key: str, *arguments: Any, **options: Any) -> Any:
    """It returns a float. `key` must change with all that it depends on."""
    compiled: Any = CFunc(function, (arguments, types.float64), {}, {"error_model": "numpy", **options})
    compiled._cache = _Cache(function, key)
    with compiled._cache.compiling():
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
    return cast(F, _dispatcher(_Inner, function, _nrt=False, no_cpython_wrapper=True))


@functools.cache
def _c_function(function: Callable[..., float], kinds: tuple[Any, ...]) -> Any:
    plain = {int: types.int64, float: types.float64, np.ndarray: CPointer(types.float64)}
    arguments = (numba.from_dtype(kind.dtype) if issubclass(kind, Struct) else plain[kind] for kind in kinds)
    return cached_c_function(function, source_digest(function.__code__.co_filename), *arguments, _nrt=False)


def address_of(function: Callable[..., float], *kinds: type) -> int:
    """Compile a function that returns a float, so that `call` can reach it. Its caller is then compiled without it.

    Each of its arguments is a Struct, an int, a float or an ndarray. The last arrives as a pointer, with no length.
    """
    return int(_c_function(function, kinds).address)


def compile_for(entry: Any, *examples: Any) -> None:
    """As a call with such arguments would, but without running it."""
    entry.compile(tuple(map(entry.typeof_pyval, examples)))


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
    """If the cache misses, say so once for each stage."""
    said: list[str] = []

    def listener(module: str) -> None:
        stage = next((stage for start, stage in STAGES.items() if module.startswith(start)), None)
        if stage and stage not in said:
            say(f"Compiling {stage}." + " Each part takes a few seconds, and is compiled only once." * (not said))
            said.append(stage)

    _listeners.append(listener)
