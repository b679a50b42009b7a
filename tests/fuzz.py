"""Feeds any bytes to the file readers and the record parsers, guided by coverage. Only an InputError may come out.

    pip install atheris
    python -m tests.fuzz files|records FOLDER -max_total_time=300

FOLDER keeps the inputs that reached new code. Compiled kernels run, but give no coverage to be guided by.
"""

import inspect
import logging
import sys
import tempfile
from pathlib import Path

from tests.pipeline.formats import any_bytes


def functions_of(owner):
    """Not the kernels, which numba could not compile once they were instrumented."""
    for member in list(vars(owner).values()):
        if getattr(member, "__module__", None) == getattr(owner, "__module__", owner.__name__):
            if inspect.isfunction(member):
                yield member
            elif inspect.isclass(member):
                yield from functions_of(member)


def main():
    import atheris

    for name, module in list(sys.modules.items()):
        for function in functions_of(module) if name.startswith("regimewatch.pipeline.formats.") else ():
            atheris.instrument_func(function)
    logging.disable()
    target, corpus = sys.argv[1], Path(sys.argv[2])
    corpus.mkdir(exist_ok=True)
    for number, seed in enumerate(any_bytes.SEEDS):
        (corpus / f"seed-{number}").write_bytes(seed)
    with tempfile.TemporaryDirectory() as folder:
        targets = {"files": lambda data: any_bytes.as_file(data, Path(folder)), "records": any_bytes.as_record}
        atheris.Setup([sys.argv[0], *sys.argv[2:]], targets[target])
        atheris.Fuzz()


if __name__ == "__main__":
    main()
