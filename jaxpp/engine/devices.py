"""The devices that a call asks for, here or on its workers."""

import re
from typing import Any

import jax

from jaxpp.errors import InputError


def devices_for(choice: Any) -> list[Any]:
    """The devices to use: by default all of JAX's preferred kind, so GPUs where there are any."""
    if choice is None or choice == "auto":
        default = jax.default_device.value
        return jax.local_devices() if default is None else devices_for(default)
    if isinstance(choice, jax.Device):
        return [choice]
    if isinstance(choice, list | tuple) and choice:
        return [device for part in choice for device in devices_for(part)]
    kind, _, index = str(choice).lower().partition(":")
    try:
        found = jax.local_devices(backend=kind)
        return [found[int(index)]] if index else found
    except (RuntimeError, ValueError, IndexError):
        known = ", ".join(f"{d.platform}:{d.id}" for d in jax.local_devices())
        raise InputError(
            f"There is no device {choice!r}; JAX sees {known}. For a GPU, install jaxpp with the "
            "extra cuda12 or cuda13. Those are for Linux; on Windows, use WSL2."
        ) from None


def only_on_workers(choice: Any) -> bool:
    """Whether this names an accelerator that is not here, as on a cluster's login node."""
    if not re.fullmatch(r"(gpu|cuda|rocm|tpu)(:\d+)?", str(choice), re.I):
        return False
    try:
        devices_for(choice)
    except InputError:
        return True
    return False


def cuda_ordinal(device: Any) -> int | None:
    """CUDA's number for a device of JAX's, if it is NVIDIA's."""
    is_cuda = (
        device.platform == "gpu" and "cuda" in f"{device} {device.client.platform_version}".lower()
    )
    return device.local_hardware_id if is_cuda else None


def shares(members: int, devices: int, most: int) -> int:
    """How many members to hand out at once: at most `most`, and as many to each device."""
    rounds = -(-members // (devices * most))
    return max(-(-members // max(rounds * devices, 1)), 1)
