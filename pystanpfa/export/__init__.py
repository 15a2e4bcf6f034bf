"""A model as files for CmdStan, and CmdStan's draws of it as a Fit."""
