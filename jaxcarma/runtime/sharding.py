"""Splitting a program's leading axis over several devices, with ``jax.shard_map``."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcarma.errors import InputError
from jaxcarma.runtime.programs import Program


def checked_devices(devices: Any) -> tuple:
    devices = tuple(devices) if isinstance(devices, list | tuple) else (devices,)
    if not devices or not all(isinstance(device, jax.Device) for device in devices):
        raise InputError("devices must be a list of JAX devices, such as jax.devices().")
    if not any(device.process_index == jax.process_index() for device in devices):
        raise InputError("None of the devices belongs to this process.")
    return tuple(dict.fromkeys(devices))


def local(devices: tuple) -> tuple:
    return tuple(device for device in devices if device.process_index == jax.process_index())


@contextmanager
def chains_over(devices: Any, chains: int) -> Iterator[tuple]:
    """The checked devices. Within the block, all but the chains runs on the first local one."""
    if devices is None:
        yield ()
        return
    devices = checked_devices(devices)
    if chains % len(devices):
        raise InputError(f"chains must be a multiple of the {len(devices)} devices, not {chains}.")
    with jax.default_device(local(devices)[0]):
        yield devices


@functools.cache
def sharded(program: Program, devices: tuple, shared: int = 0) -> Program:
    """The first ``shared`` arguments go whole to every device. The others, and the results, are
    split along their first axis; the devices exchange nothing until they have finished."""
    if len(devices) < 2:
        return program
    mesh, split = Mesh(np.array(devices), ("batch",)), PartitionSpec("batch")

    def mapped(*arguments: Any) -> Any:
        specs = (PartitionSpec(),) * shared + (split,) * (len(arguments) - shared)
        run = jax.shard_map(
            program.function, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False
        )
        return run(*arguments)

    # Replicated at both ends, so that every process can pass NumPy arrays and read the results.
    replicated = NamedSharding(mesh, PartitionSpec())
    return Program(mapped, program.effort, in_shardings=replicated, out_shardings=replicated)
