"""Start notebook kernels in the running interpreter, the one known to have this package."""

import os
import signal
from contextlib import suppress
from typing import Any

import zmq
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from jupyter_client.provisioning import LocalProvisioner


class OwnKernelManager(AsyncKernelManager):
    """Ignores installed kernel specifications, where "python3" may name any environment."""

    def __init__(self, **options: Any) -> None:
        super().__init__(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **options)
        # Kernels that can be encrypted start with a warning when they are not.
        if self.has_trait("transport_encryption") and zmq.has("curve"):
            self.transport_encryption = "auto"

    async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
        """Start a kernel that looks after its workers."""
        self.provisioner = _Provisioner(kernel_spec=self.kernel_spec, parent=self)
        await super().start_kernel(**options)


class _Provisioner(LocalProvisioner):
    async def send_signal(self, signum: int) -> None:
        """Interrupt the kernel alone. It ends its workers; signalled, each prints a traceback."""
        if signum == signal.SIGINT and os.name == "posix" and self.process:
            self.process.send_signal(signum)
        else:
            await super().send_signal(signum)

    async def cleanup(self, restart: bool = False) -> None:
        """Also end whatever a killed kernel has left running, such as a worker that is stuck."""
        if self.pgid:
            with suppress(OSError):  # none is left
                os.killpg(self.pgid, signal.SIGTERM)
        await super().cleanup(restart)
