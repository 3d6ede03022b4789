import pytest


@pytest.fixture
def cli(cli):
    """The command line, whose exit status must be `status`."""

    def run(*arguments, status=0):
        result = cli(*arguments)
        assert result.exit_code == status, result.output
        return result

    return run
