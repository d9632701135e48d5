"""A shorter way through Numba's compiler.

Numba optimises every function and turns it into machine code, and does both again in each of its callers. Here a
helper stays LLVM IR, and a kernel is optimised and assembled once, with its helpers inside. This leans on Numba's
internals. Where they have changed, a function is compiled in Numba's own way.
"""

import uuid
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core import cgutils, codegen, compiler, environment, errors, lowering, typed_passes
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.compiler_machinery import register_pass
from numba.core.ir import Assign

from otfs_jit.vector_types import VectorType, call_llvm

_FLUSH_TO_ZERO = 0x8000


def _flush_subnormals(call: Any) -> None:
    """Round subnormal results to zero during a call. Each can cost an x86 processor over 100 cycles."""
    builder = ir.IRBuilder(call.parent)
    word = ir.IntType(32)
    callers, ours = (cgutils.alloca_once(builder, word) for _ in range(2))
    builder.position_before(call)
    call_llvm(builder, "x86.sse.stmxcsr", ir.VoidType(), callers)
    builder.store(builder.or_(builder.load(callers), word(_FLUSH_TO_ZERO)), ours)
    call_llvm(builder, "x86.sse.ldmxcsr", ir.VoidType(), ours)
    builder.position_after(call)
    call_llvm(builder, "x86.sse.ldmxcsr", ir.VoidType(), callers)


class _Library(codegen.JITCodeLibrary):
    """Compiled code whose functions are not optimised one by one."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _HelperLibrary(_Library):
    """Code that only waits to be linked into kernels. It has no address."""

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda name, value: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _KernelLibrary(_Library):
    """A kernel, which is optimised as a whole once its helpers are linked in."""

    names: Any
    """These are the names of the kernel and of the function through which Python calls it."""

    def add_ir_module(self, module: Any) -> None:
        if entry := module.globals.get(self.names.llvm_cpython_wrapper_name):
            # It only unpacks arguments, and is often longer than the kernel.
            entry.attributes.add("noinline")
            entry.attributes.add("optnone")
            if module.triple.startswith("x86_64"):
                kernel = module.globals[self.names.llvm_func_name]
                steps = (step for block in entry.blocks for step in block.instructions)
                _flush_subnormals(next(step for step in steps if getattr(step, "callee", None) is kernel))
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        # LLVM drops a private function once it has inlined it.
        for function in self._final_module.functions:
            if not function.is_declaration and function.name != self.names.llvm_cpython_wrapper_name:
                function.linkage = llvm.Linkage.internal
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)

    def finalize(self) -> None:
        super().finalize()
        for variable in self._final_module.global_variables:  # A helper needs its environment to print.
            if (found := environment.lookup_environment(variable.name)) is not None:
                self.codegen.set_env(variable.name, found)


class _Lower(lowering.Lower):
    def lower_function_body(self) -> Any:
        """Keep LLVM from unrolling vector loops of unknown length, which makes them longer and no faster."""
        self.library.names = self.fndesc
        self._last_blocks: dict[Any, Any] = {}
        entry = super().lower_function_body()
        graph = compute_cfg_from_blocks(self.blocks)
        for loop in graph.loops().values():
            assigned = (step.target.name for label in loop.body for step in self.blocks[label].find_insts(Assign))
            if any(isinstance(self.typeof(name), VectorType) for name in assigned):
                hints = ir.MDValue(self.module, [], name=str(len(self.module.metadata)))
                hints.operands = (hints, self.module.add_metadata(["llvm.loop.unroll.runtime.disable"]))
                for label in loop.body & {label for label, _ in graph.predecessors(loop.header)}:
                    self._last_blocks[self.blocks[label]].terminator.set_metadata("llvm.loop", hints)
        return entry

    def lower_block(self, block: Any) -> None:
        super().lower_block(block)
        self._last_blocks[block] = self.builder.block


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "otfs_jit_lowering"
    lowering_class = _Lower


class ShortCompiler(compiler.Compiler):
    """Numba's compiler with our libraries and our lowering. If it fails, Numba's own takes over."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._arguments = arguments

    def compile_extra(self, function: Any) -> Any:
        try:
            return super().compile_extra(function)
        except (errors.TypingError, errors.ForceLiteralArg):
            raise
        except Exception:  # If the fault is the function's own, it comes again.
            return compiler.Compiler(*self._arguments).compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        state = self.state
        kind = _HelperLibrary if state.flags.no_cpython_wrapper else _KernelLibrary
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        # Numba counts from 1 in each process, so two closures from the cache could share a symbol.
        state.func_id.unique_id = uuid.uuid4().int >> 64
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, text)
            for step, text in pipeline.passes
            if step is not typed_passes.NopythonRewrites  # Its rewritten array expressions would allocate.
        ]
        pipeline.finalize()
        return [pipeline]
