"""Forecasts of counts, which the detectors `rate` and `slices` share. docs/events.md has the method.

A *slice* is a part of a key's events: all of them (the *volume*), those with one value, or those with a pair of values.
A *cause* is a slice that has raised an alert and is followed until it ends. While a cause explains a slice, it *holds*
it, and the slice learns nothing. The kernel's *news* says what became of each cause in each window.

Start at `advance`, which takes each window through four steps:

1. Count: `counting`.
2. Forecast: `forecasts`, `rhythm`, `acceptance`.
3. Judge: `evidence`, `tails`, then `causes`, `naming`, `explaining_away`.
4. Learn: `forecasts`, `rhythm`, `tails`, `rollouts`.

`tables` lays out the state, and `model` owns it.
"""
