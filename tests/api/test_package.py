"""The public names: their examples, their import, and those that the release documents."""

import doctest
import inspect
import json
import runpy
import subprocess
import sys
from importlib import import_module, resources
from pathlib import Path

import pytest

import regimewatch
from regimewatch import methods, testing
from regimewatch.schemas import errors

CONFIG = {"kind": "sensors", "time": "time", "key": "device", "channels": ["pressure"], "window": "1m"}


def public():
    yield pytest.param(regimewatch, id="regimewatch")
    for name in (None, *methods.__all__):  # an estimator's methods are scikit-learn's, so one example serves them all
        yield pytest.param(getattr(methods, name) if name else methods, id=name or "methods")
    for module in (regimewatch, testing):
        for name in module.__all__:
            yield pytest.param(thing := getattr(module, name), id=name)
            for member in vars(thing) if inspect.isclass(thing) else ():
                if not member.startswith("_") and not inspect.ismemberdescriptor(value := getattr(thing, member)):
                    yield pytest.param(value, id=f"{name}.{member}")


@pytest.mark.parametrize("thing", list(public()))
def test_it_has_an_example_that_runs(thing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {
        "__name__": "example",
        "regimewatch": regimewatch,
        "sample_readings": testing.sample_readings,
        "config": CONFIG,
        **{name: getattr(methods, name) for name in methods.__all__},
    }
    if ">>> result." in thing.__doc__:
        names["result"] = regimewatch.scan(testing.sample_readings())
    report = []
    test = doctest.DocTestParser().get_doctest(thing.__doc__, names, str(thing), None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test, out=report.append)
    assert outcome.attempted
    assert not outcome.failed, "".join(report)


def test_the_import_is_light_and_the_package_is_typed():
    code = "import json, sys, regimewatch; print(json.dumps(list(sys.modules)))"
    loaded = json.loads(subprocess.check_output([sys.executable, "-c", code]))
    assert {"numpy", "numba", "polars", "faust", "msgspec", "pandas"}.isdisjoint(loaded)
    assert resources.files("regimewatch").joinpath("py.typed").is_file()
    assert regimewatch.InputError is errors.InputError
    with pytest.raises(AttributeError, match="scam"):
        regimewatch.scam  # noqa: B018


def test_a_warning_is_not_printed_where_logging_is_not_set_up():
    code = f"import regimewatch; w = regimewatch.Watcher({CONFIG}); w.update('?'); assert w.rejected"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_the_notebook_runs(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(Path(__file__).parents[2] / "examples/notebook.py"))
    assert capfd.readouterr().out.startswith("pump-2 04:00 to 04:40 low level: pressure")
    assert (tmp_path / "pumps.html").exists()


RELEASED = {
    "pipeline.detectors.protocol": "Context Detector Findings Part Shift State TracksRegimes",
    "pipeline.tensors": "EventWindow EventWindows MISSING OVERFLOW SensorWindows Windows",
    "schemas.messages": "Alert DeadLetter Label Message Origin Reason RegimeShift Score Severity VERSION",
    "deploy.local": "LocalServices",
    "deploy.pytest_plugin": "regimewatch regimewatch_services",
}


@pytest.mark.parametrize("module", RELEASED)
def test_released_names_are_in_their_old_places(module):
    assert set(RELEASED[module].split()) <= set(vars(import_module(f"regimewatch.{module}")))
