"""Compiles the default detectors, one kind of stream on each core. Test processes would each compile them all."""

from concurrent.futures import ProcessPoolExecutor

from tests.pipeline.replay import replay
from tests.support import PUMPS_OF_EVERY_KIND, SHOP, readings_of_every_kind, scan, shop_events


def compile_for(toml, records):
    scan(toml, records)
    replay(toml, records, seed=0)


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(compile_for, [SHOP, PUMPS_OF_EVERY_KIND], [shop_events(), readings_of_every_kind()]))
