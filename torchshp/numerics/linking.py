"""A quicker way through numba's compiler. It uses numba's insides, so the project bounds its version.

numba optimises each function and makes its machine code, and then does both again for every caller, at every depth.
Here a function that only loops call is just translated. The loop that Python calls links in all that it needs, and
they are optimised together, once.
"""

import gc
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import binding as llvm
from numba.core import codegen, compiler, imputils, types
from numba.core.registry import cpu_target
from numba.core.typing import templates


class _Library(codegen.JITCodeLibrary):
    def _pass_builder(self) -> Any:
        """Loops are vectorised, but not unrolled. Rows are short, and unrolled code takes twice as long to make."""
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = True
        tuning.loop_unrolling = tuning.loop_interleaving = tuning.slp_vectorization = False
        return llvm.create_pass_builder(self._codegen._tm, tuning)  # noqa: SLF001

    def _optimize_functions(self, module: Any) -> None:
        """Only what shrinks numba's own verbose code."""
        module.data_layout = self._final_module.data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.add_refprune_pass()
        passes.run(module, self._pass_builder())

    def callees(self) -> dict[Any, None]:
        """The libraries that it needs, directly or not, in order."""
        found = dict.fromkeys(self._linking_libraries)
        for library in list(found):
            found |= library.callees() if isinstance(library, _Library) else {}
        return found


class _Inner(_Library):
    """It never becomes machine code by itself."""

    def finalize(self) -> None:
        self._finalized = True


class _Loop(_Library):
    def finalize(self) -> None:
        self._linking_libraries = list(self.callees())
        super().finalize()

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:  # Only then can a callee be dropped once it is inlined.
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = llvm.Linkage.internal
        builder = self._pass_builder()
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class Pipeline(compiler.Compiler):
    """That of a loop which Python calls."""

    def __init__(self, typing: Any, target: Any, _: Any, *arguments: Any) -> None:
        library = _Loop(target.codegen(), "loop")
        library.enable_object_caching()
        super().__init__(typing, target, library, *arguments)

    def compile_extra(self, function: Any) -> Any:
        """Compiling makes millions of objects, and each collection of garbage would also walk over all of torch's."""
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


def register(function: Callable[..., Any], options: dict[str, Any]) -> None:
    """Let compiled code call `function`, with positional arguments. `options` are those of `numba.jit`."""

    @cache
    def translated(arguments: tuple[Any, ...]) -> Any:
        flags: Any = compiler.Flags()
        cpu_target.options.parse_as_flags(flags, options | {"nopython": True, "no_cpython_wrapper": True})
        flags.no_compile = True
        typing, target = cpu_target.typing_context, cpu_target.target_context
        library = _Inner(target.codegen(), function.__name__)
        return compiler.compile_extra(typing, target, function, arguments, None, flags, {}, library=library)

    class Typing(templates.AbstractTemplate):
        key = function

        def generic(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            return None if keywords else translated(tuple(map(types.unliteral, arguments))).signature

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = translated(signature.args)
        if result.target_context.enable_nrt and not context.enable_nrt:
            raise TypeError(f"{function.__name__} makes arrays, so no function that works in place can call it.")
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, arguments)

    templates.infer_global(function, types.Function(Typing))
    imputils.lower_builtin(function, types.VarArg(types.Any))(call)
