"""Run a command as a process of its own, and measure all of it."""

import os
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple


class Cost(NamedTuple):
    seconds: float
    gibibytes: float
    """Of resident memory, at the peak."""
    output: str

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.gibibytes:.2f} GiB"


def measure(*command: object) -> Cost:
    with tempfile.TemporaryFile("w+") as output:
        start = time.perf_counter()
        process = subprocess.Popen(list(map(str, command)), stdout=output)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
        output.seek(0)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, process.args, output.read())
        return Cost(seconds, usage.ru_maxrss / 2**20, output.read())


def product(*arguments: object) -> Cost:
    return measure(sys.executable, "-m", "bayes_reperr", *arguments)
