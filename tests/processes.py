"""Watch processes end."""

import time

import psutil


def survivors(family, seconds=10):
    """Wait for processes to end, and return those that did not, having killed them."""

    def alive(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    for _ in range(10 * seconds):
        if not (left := list(filter(alive, family))):
            break
        time.sleep(0.1)
    for process in left:
        process.kill()
    return left
