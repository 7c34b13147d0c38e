"""Compiling a kernel with its loops left rolled.

LLVM unrolls a loop of a few dozen turns before it tries to vectorise it, and is then left with long
scalar code. Rolled, a solve of 40 variables compiles much sooner and runs faster.
`Lowered.compile` cannot set that option, which is an entry of a map, so the backend is called
itself. Protocol buffers merge when they are joined, so the entry is added to the options' bytes.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.extend.backend

# Field numbers: CompileOptionsProto.executable_build_options, its debug_options, and their
# xla_backend_extra_options. A map's entry has its key in field 1.
_PATH = (3, 3, 500, 1)
_KEY = b"xla_cpu_disable_loop_unrolling"


class Rolled:
    """Like the `jax.stages.Compiled` of a kernel, for arrays on the host or the first device."""

    def __init__(
        self, lowered: jax.stages.Lowered, types: list[Any], options: dict[str, Any]
    ) -> None:
        self._device, self._tree = jax.local_devices()[0], lowered.out_tree
        plain = jax.extend.backend.get_compile_options(1, 1, [[self._device]])
        entry = _KEY
        for number in reversed(_PATH):
            entry = _varint(number << 3 | 2) + _varint(len(entry)) + entry
        merged = plain.ParseFromString(plain.SerializeAsString() + entry)
        merged.env_option_overrides = list(options.items())
        # A compiled identity spares the Python that `jax.device_put` runs for each array.
        # A kernel reads all but the empty ones, which JAX has left out. To keep them there would
        # make JAX 0.12.1 keep the program for ever.
        read = lambda *arrays: [array for array in arrays if array.size]
        module: Any = lowered.compiler_ir()
        if len(module.body.operations[0].arguments) != len(read(*types)):
            raise NotImplementedError("JAX has given the program arguments of its own.")
        self._put = jax.jit(read).lower(*types).compile()
        client = self._device.client
        self._loaded = client.compile_and_load(lowered.as_text(), [self._device], merged)

    def __call__(self, *arrays: Any) -> Sequence[Any]:
        outputs = self._loaded.execute_sharded(self._put(*arrays))
        leaves = [array for (array,) in outputs.disassemble_into_single_device_arrays()]
        return jax.tree.unflatten(self._tree, leaves)

    def as_text(self) -> str:
        return "".join(module.to_string() for module in self._loaded.hlo_modules())


def _varint(number: int) -> bytes:
    low, rest = number & 127, number >> 7
    return bytes([low | 128]) + _varint(rest) if rest else bytes([low])
