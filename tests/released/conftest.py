from tests.cli.conftest import gpmm  # noqa: F401
