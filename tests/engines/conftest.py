from engines.fixtures import cmdstan, cmdstan_variables  # noqa: F401
