import pytest

from registration.cli.main import main


@pytest.fixture
def pdalreg(tmp_path, monkeypatch, capsys):
    """Runs the command in an empty folder. Gives its status, its output and its errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PDALREG_DEBUG", "1")

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
