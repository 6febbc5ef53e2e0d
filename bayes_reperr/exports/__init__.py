"""The files that assimilation systems take. Each writer returns what its format has lost."""

from collections.abc import Callable
from pathlib import Path

Writer = Callable[[Path], list[str] | None]
