"""`mlic eval` and the paper's other measurements.

    a test set ─► bench.py ─► scores.py ─► a row for each picture ─► results.py ─► curves.py ─► report.py, plots.py

A `Bench` scores every codec alike: ours (models.py), the classical ones (classical.py) and VTM (vtm.py). Rates come
from real files, unless estimates.py is asked for. BD-rates are in bjontegaard.py, and their intervals in bootstrap.py.
complexity.py and attention_maps.py stand alone.
"""
