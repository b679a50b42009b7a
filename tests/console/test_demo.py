import pytest

from regimewatch.console import demo
from regimewatch.schemas.errors import ServiceError
from tests.support import regimewatch


def findings(output):
    return [line for line in output.splitlines() if line.startswith("  ") and " usually " in line]


@pytest.mark.integration
@pytest.mark.usefixtures("services")
def test_the_demo_finds_the_blizzard_with_services_and_without(tmp_path, monkeypatch, capsys):
    done = regimewatch("demo", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    report, answer = done.stdout.split("The history is in Postgres")
    assert "336,776 records went through Kafka" in report
    assert any(line.startswith("  2013-02-08") and "status=cancelled" in line for line in findings(report))
    assert "2013-02-08" in answer
    assert list(tmp_path.iterdir()) == []

    def refuse(_):
        raise ServiceError("There is no Java.")

    monkeypatch.setattr(demo.LocalServices, "start", refuse)
    demo.run_demo(keep=False)
    fallback = capsys.readouterr().out
    assert "There is no Java.\nSo this run uses neither" in fallback
    assert findings(fallback) == findings(report)
