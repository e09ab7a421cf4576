"""Numba's compiler, less the work that it does twice or that no kernel needs.

That is a quarter of a first run. Kernels stay plain Numba functions: `jit` does without this
module if it cannot be imported, and a kernel that fails here goes to Numba's own pipeline.
"""

import logging
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from numba.core import compiler, ir, ir_utils, types
from numba.core.compiler_machinery import FunctionPass, PassManager, register_pass
from numba.core.typed_passes import NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes, InlineInlinables
from numba.extending import intrinsic

log = logging.getLogger(__name__)

_UNUSED = InlineClosureLikes, NopythonRewrites  # for closures and for array expressions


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
        pipeline.passes = [step for step in pipeline.passes if step[0] not in _UNUSED]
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
