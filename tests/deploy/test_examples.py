"""The examples in the docstrings of the public classes."""

import doctest

import pytest

from regimewatch.deploy.harness import Pipeline
from regimewatch.deploy.local import LocalServices

pytestmark = pytest.mark.integration


def run_examples(documented, **names):
    runner = doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(documented, extraglobs=names):
        runner.run(test)
    assert runner.tries > 0
    assert runner.failures == 0


@pytest.mark.usefixtures("local_services")  # skips or fails the test where none can run
def test_the_example_of_local_services(tmp_path):
    run_examples(LocalServices, tmp_path=tmp_path)


def test_the_example_of_pipeline(services, tmp_path):
    run_examples(Pipeline, services=services, tmp_path=tmp_path)
