import logging

import pytest


@pytest.fixture(autouse=True)
def manners(capfd):
    """The API never prints, and never changes the caller's logging."""

    def settings():
        loggers = logging.root, logging.getLogger("regimewatch")
        ours = [[each for each in logger.handlers if "pytest" not in type(each).__module__] for logger in loggers]
        return ours, [(logger.level, logger.propagate) for logger in loggers]

    before = settings()
    yield
    assert capfd.readouterr() == ("", "")
    assert settings() == before
