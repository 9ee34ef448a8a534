"""The trainer. Start with loop.py, and then read step.py and loss.py.

recipes.py ─► settings.py ─► loop.py ─► fitting.py compiles mesh.py's step ─► step.py ─► loss.py ─► models.py
                                ├─ batches.py feeds it
                                └─ reports.py logs and saves, into folder.py
"""
