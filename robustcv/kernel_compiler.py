"""Numba's compiler, less the work that it does twice or that no kernel needs.

That is a third of a first run. Kernels stay plain Numba functions: `jit` does without this
module if it cannot be imported, and a kernel that fails here goes to Numba's own pipeline.
"""

import logging
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from numba.core import cgutils, compiler, ir, ir_utils, types
from numba.core.compiler_machinery import FunctionPass, PassManager, register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering, NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes, InlineInlinables
from numba.cpython import slicing
from numba.extending import intrinsic

log = logging.getLogger(__name__)

# The passes for closures and for array expressions, and the one that `_Lowering` replaces.
_LEFT_OUT = InlineClosureLikes, NopythonRewrites, NativeLowering


class Compiler(compiler.CompilerBase):
    """The `pipeline_class` of every kernel."""

    def __init__(self, *job: Any) -> None:
        super().__init__(*job)
        self._job = job

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        try:
            self.state.typingctx = _RememberedOperators(self.state.typingctx)
            self.state.library = _library(self.state, function.__qualname__)
            return super().compile_extra(function)
        except Exception as error:  # a changed Numba, or a fault that Numba will report itself
            log.debug("%s goes to Numba's own pipeline: %r", function.__qualname__, error)
            return compiler.Compiler(*self._job).compile_extra(function)

    def define_pipelines(self) -> list[PassManager]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.add_pass_after(_DirectBuiltins, InlineInlinables)
        pipeline.add_pass_after(_Lowering, NativeLowering)
        pipeline.passes = [step for step in pipeline.passes if step[0] not in _LEFT_OUT]
        pipeline.finalize()
        return [pipeline]


def _library(state: Any, name: str) -> Any:
    """Return a code library that is sparing with Numba's two rounds of LLVM's passes.

    The first round simplifies each function, which the entry from Python can do without. The second
    vectorises, which for an inner kernel is done where it is inlined.
    """
    library = state.targetctx.codegen().create_library(name)
    library.enable_object_caching()
    if state.flags.no_cpython_wrapper:
        library._optimize_final_module = lambda: None
    simplify = library._optimize_functions
    library._optimize_functions = lambda module: module.name == "wrapper" or simplify(module)
    return library


class _RememberedOperators:
    """A typing context that works out the type of each ``a + b`` or ``a[i]`` only once."""

    _known: ClassVar[dict[tuple[Any, ...], Any]] = {}

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, args: Sequence[Any], keywords: Any) -> Any:
        if getattr(getattr(function, "typing_key", function), "__module__", "") != "_operator":
            return self._context.resolve_function_type(function, args, keywords)
        if (key := (function, *args)) not in self._known:
            self._known[key] = self._context.resolve_function_type(function, args, keywords)
        return self._known[key]


def _second_if(beats: Callable[[Any, Any], bool]) -> Any:
    @intrinsic
    def choose(typing: Any, first: types.Type, second: types.Type) -> tuple[Any, Any]:
        kind = typing.unify_types(types.unliteral(first), types.unliteral(second))

        def lower(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
            compare = context.get_function(beats, types.boolean(kind, kind))
            return builder.select(compare(builder, values[::-1]), values[1], values[0])

        return kind(kind, kind), lower

    return choose


@intrinsic
def _integer(typing: Any, value: types.Type) -> tuple[Any, Any]:
    kind = types.unliteral(value) if isinstance(value, types.Integer) else types.intp

    def lower(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        return context.cast(builder, values[0], value, kind)

    return kind(value), lower


_BUILTINS = {
    (min, 2): _second_if(operator.lt),
    (max, 2): _second_if(operator.gt),
    (int, 1): _integer,
}


@register_pass(mutates_CFG=False, analysis_only=False)
class _DirectBuiltins(FunctionPass):
    """Turns `min`, `max`, `int` and ``** 2`` into instructions, where Numba compiles functions.

    The square of an unsigned integer thus stays unsigned, as a product does.
    """

    _name = "robustcv_direct_builtins"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for call in block.find_exprs("call"):
                callee = ir_utils.guard(ir_utils.get_definition, state.func_ir, call.func)
                if isinstance(callee, ir.Global):
                    callee.value = _BUILTINS.get((callee.value, len(call.args)), callee.value)
            for term in block.find_exprs("binop"):
                power = ir_utils.guard(ir_utils.get_definition, state.func_ir, term.rhs)
                two = isinstance(power, ir.Const) and repr(power.value) == "2"  # and not 2.0
                if term.fn is operator.pow and two:
                    term.fn, term.rhs = operator.mul, term.lhs
        return True


class _DirectEntries(Lower):
    """Reaches ``a[i, j]`` without copying the array's header, in half of Numba's instructions."""

    def lower_getitem(self, kind: Any, term: Any, array: Any, index: Any, signature: Any) -> Any:
        if (entry := self._entry(array, index)) is None:
            return super().lower_getitem(kind, term, array, index, signature)
        dtype = self.typeof(array.name).dtype
        value = self.context.unpack_value(self.builder, dtype, entry)
        return self.context.cast(self.builder, value, dtype, kind)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if (entry := self._entry(array, index)) is None:
            return super().lower_setitem(array, index, value, signature)
        dtype = self.typeof(array.name).dtype
        return self.context.pack_value(self.builder, dtype, self._cast_var(value, dtype), entry)

    def _entry(self, array: Any, index: Any) -> Any:
        """Return the address of one number in a row-major array, or None for any other access."""
        kind, given, build = self.typeof(array.name), self.typeof(index.name), self.builder
        axes = tuple(given) if isinstance(given, types.BaseTuple) else (given,)
        plain = isinstance(kind, types.Array) and kind.layout == "C" and kind.aligned
        if not (plain and [isinstance(axis, types.Integer) for axis in axes] == [True] * kind.ndim):
            return None
        header, places = self.loadvar(array.name), self.loadvar(index.name)
        places = [places] if axes == (given,) else cgutils.unpack_tuple(build, places)
        model = self.context.data_model_manager[kind]
        shape = cgutils.unpack_tuple(build, model.get(build, header, "shape"))
        for at, axis in enumerate(axes):
            places[at] = self.context.cast(build, places[at], axis, types.intp)
            if axis.signed:
                places[at] = slicing.fix_index(build, places[at], shape[at])
        data, checked = model.get(build, header, "data"), self.context.enable_boundscheck
        return cgutils.get_item_pointer2(
            self.context, build, data, shape, (), "C", places, boundscheck=checked
        )


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name = "robustcv_lowering"
    lowering_class = _DirectEntries
