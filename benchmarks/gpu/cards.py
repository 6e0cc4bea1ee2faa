"""The cards that programs are compiled for."""

from functools import cache
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

_JAX_SHARE = 0.75  # of a card's memory, which JAX takes by default
# The machine code is never run, and these leave the HLO as it is.
_SOONER = {"xla_backend_optimization_level": 0, "xla_gpu_disable_gpuasm_optimizations": True}


class Card(NamedTuple):
    """Sizes are in bytes, and `bandwidth` in bytes a second."""

    name: str
    capability: int
    multiprocessors: int
    float32_lanes: int
    gigahertz: float
    memory: int
    bandwidth: int
    cache: int
    shared_memory: int

    @property
    def usable_memory(self) -> int:
        return int(_JAX_SHARE * self.memory)

    @property
    def flops(self) -> float:
        """In float64, without tensor cores: half the lanes, each with a fused multiply-add."""
        return self.multiprocessors * self.float32_lanes * self.gigahertz * 1e9


H100 = Card("H100", 9, 132, 128, 1.98, 84_929_347_584, 3_352 * 10**9, 50 * 2**20, 228 * 2**10)
A100 = Card("A100", 8, 108, 64, 1.41, 40 * 2**30, 1_555 * 10**9, 40 * 2**20, 164 * 2**10)
CARDS = {card.name: card for card in (H100, A100)}


@cache
def _device(card: Card) -> Any:
    """One that can only be compiled for."""
    description = f"""
        gpu_device_info {{
          cuda_compute_capability {{ major: {card.capability} }}
          core_count: {card.multiprocessors}
          fpus_per_core: {card.float32_lanes}
          clock_rate_ghz: {card.gigahertz}
          device_memory_size: {card.memory}
          memory_bandwidth: {card.bandwidth}
          l2_cache_size: {card.cache}
          shared_memory_per_core: {card.shared_memory}
          shared_memory_per_block_optin: {card.shared_memory - 1024}
          shared_memory_per_block: 49152
          threads_per_warp: 32
          threads_per_block_limit: 1024
          threads_per_core_limit: 2048
          block_dim_limit_x: 2147483647
          block_dim_limit_y: 65535
          block_dim_limit_z: 65535
          registers_per_core_limit: 65536
          registers_per_block_limit: 65536
        }}
        platform_name: "CUDA"
        dnn_version_info {{ major: 9 minor: 12 }}
        runtime_version {{ major: 13 }}
        device_description_str: "NVIDIA {card.name}"
    """
    found = topologies.get_topology_desc(
        platform="cuda", target_config=description, topology="1x1x1"
    )
    return found.devices[0]


def compile_for(card: Card, function: Any, arguments: list[Any]) -> Any:
    sharding = jax.sharding.SingleDeviceSharding(_device(card))
    lowered = jax.jit(function, in_shardings=sharding).lower(*map(_shape, arguments))
    return lowered.compile(_SOONER)


def _shape(argument: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(argument)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)
