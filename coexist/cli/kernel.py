"""Start notebook kernels in the running interpreter, the one known to have this package."""

import os
import signal
from contextlib import suppress
from typing import Any

import zmq
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager


class OwnKernelManager(AsyncKernelManager):
    """Ignores installed kernel specifications, where "python3" may name any environment."""

    def __init__(self, **options: Any) -> None:
        super().__init__(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **options)
        # Kernels that can be encrypted start with a warning when they are not.
        if self.has_trait("transport_encryption") and zmq.has("curve"):
            self.transport_encryption = "auto"

    async def _async_interrupt_kernel(self) -> None:
        """Interrupt the kernel alone. It ends its workers; signalled, each prints a traceback."""
        if os.name == "posix" and (process := getattr(self.provisioner, "process", None)):
            process.send_signal(signal.SIGINT)
        else:
            await super()._async_interrupt_kernel()

    async def cleanup_resources(self, restart: bool = False) -> None:  # type: ignore[override]
        """Also end whatever a killed kernel has left running, such as a worker that is stuck."""
        if group := getattr(self.provisioner, "pgid", None):
            with suppress(OSError):  # none is left
                os.killpg(group, signal.SIGTERM)
        await super().cleanup_resources(restart)
