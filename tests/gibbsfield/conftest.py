import pytest


@pytest.fixture
def cli(cli):
    """The command line, whose exit status must be `status`."""

    def run(*arguments, status=0):
        result = cli(*arguments)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    """Run a command line in an empty folder, and give all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        return cli(*line.split(), status=status).output

    return run
