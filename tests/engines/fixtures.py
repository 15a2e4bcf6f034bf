import os

import pytest
from engines import prebuilt


@pytest.fixture(scope="session")
def cmdstan_variables(tmp_path_factory):
    if (folder := prebuilt.find_or_install()) is None:
        reason = "this needs CmdStan: set CMDSTAN, or install micromamba to get conda-forge's"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    cache = {"PYSTANPFA_CACHE": str(tmp_path_factory.mktemp("cache"))}
    return folder, prebuilt.environment(folder, tmp_path_factory.mktemp("make")) | cache


@pytest.fixture(scope="module")
def cmdstan(cmdstan_variables):
    """The folder of a real CmdStan, which the environment names for the rest of the module."""
    folder, variables = cmdstan_variables
    with pytest.MonkeyPatch.context() as patch:
        for name, value in variables.items():
            patch.setenv(name, value)
        yield folder
