"""A model as files for CmdStan, and CmdStan's draws of it as a Fit."""

from .inputs import export_model, export_stan
from .outputs import from_cmdstan, read_export

__all__ = ["export_model", "export_stan", "from_cmdstan", "read_export"]
