"""Compiles the default detectors, one kind of stream on each core. Test processes would each compile them all."""

from concurrent.futures import ProcessPoolExecutor

from tests.support import PUMPS_OF_EVERY_KIND, SHOP, readings_of_every_kind, scan, shop_events

if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(scan, [SHOP, PUMPS_OF_EVERY_KIND], [shop_events(), readings_of_every_kind()]))
