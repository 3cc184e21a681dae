import pytensor
import pytest


@pytest.fixture(scope="module")
def uncompiled():
    """PyTensor's interpreter gives the same numbers, without the minutes of compiling."""
    mode = pytensor.compile.Mode(linker="py", optimizer="merge")
    with pytensor.config.change_flags(mode=mode, cxx=""):
        yield
