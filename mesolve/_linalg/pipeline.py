"""numba's compiler, with some changes that suit kernels on sparse chains.

They only save time. Should numba stop using what is overridden here, kernels compile as usual.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.compiler import Compiler, Flags
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering

_FOR_ARRAYS = "InlineClosureLikes", "NopythonRewrites"  # idle in a kernel that makes none
_DEFAULTS = Flags().values()


class _Flags(Flags):  # type: ignore[misc]
    def values(self) -> Any:
        """Typing compares flags for every operation, and numba reads them one by one."""
        return _DEFAULTS | self._values if hasattr(self, "_values") else super().values()


class Pipeline(Compiler):  # type: ignore[misc]
    def __init__(self, *args: Any, **keywords: Any) -> None:
        super().__init__(*args, **keywords)
        self.state.flags = _Flags(self.state.flags)

    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        for own in pipelines:
            own.passes = [
                (_Lowering if step is NativeLowering else step, text)
                for step, text in own.passes
                if self.state.flags.nrt or step.__name__ not in _FOR_ARRAYS
            ]
            own.finalize()
        return pipelines


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):  # type: ignore[misc]
    _name = "mesolve_lowering"
    lowering_class = property(lambda _: _Lower)


class _Lower(Lower):  # type: ignore[misc]
    def pre_lower(self) -> None:
        """numba would optimize each function alone, and each part again in all that use it."""
        super().pre_lower()
        self.library._optimize_functions = lambda module: None
        self.library.add_ir_module = partial(_spare_entry, self.library.add_ir_module)
        if self.flags.forceinline and self.flags.no_cpython_wrapper:
            self.library._optimize_final_module = partial(_lend, self.library)
        self._loops = compute_cfg_from_blocks(self.blocks).loops().values()

    def post_block(self, block: Any) -> None:
        """Most loops run over a state's few jumps. Unrolled, they are slower and far longer."""
        super().post_block(block)
        for loop in self._loops:
            inside = any(self.blocks[label] is block for label in loop.body)
            if inside and loop.header in block.terminator.get_targets():
                rolled = self.module.add_metadata(["llvm.loop.unroll.runtime.disable"])
                own = ir.MDValue(self.module, [], str(len(self.module.metadata)))
                own.operands = own, rolled
                self.builder.block.terminator.set_metadata("llvm.loop", own)


def _spare_entry(add: Callable[[Any], None], module: Any) -> None:
    """The entry from Python only unpacks arguments. Optimized, it gets a copy of the kernel."""
    for function in module.functions:
        if function.name.startswith("_ZN7cpython"):
            function.attributes.add("noinline")
            function.attributes.add("optnone")
    add(module)


def _lend(library: Any) -> None:
    """Make no machine code of parts. They are only ever copied into kernels."""
    for function in library._final_module.functions:
        if not function.is_declaration and b"alwaysinline" in b" ".join(function.attributes):
            function.linkage = "available_externally"
