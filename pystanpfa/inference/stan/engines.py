"""The engines by name. Each is imported only when it is used, so neither needs the other."""

from collections.abc import Mapping
from typing import Any

from .engine import Engine
from .source import Program


def open_engine(name: str, program: Program, stan_data: Mapping[str, Any], seed: int) -> Engine:
    """The program on the engine that `Settings.engine` names."""
    if name == "cmdstan":
        from .cmdstan import CmdStanEngine

        return CmdStanEngine(program, stan_data, seed)
    from .embedded import EmbeddedEngine

    return EmbeddedEngine(program, stan_data, seed)
