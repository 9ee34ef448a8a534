"""How the codec runs MLIC++ without tracing it for each picture.

    model/ ─ tracing.py ─► plan ─┬─ graph.py ─► native.py ─► schedule.py ─► kernels/: C, on the CPU's threads
                                 └─ xla.py: XLA, on any device. It is also the kernels' reference

runner.py is the way in. fixed_point.py, exact.py and portable.py define the integer arithmetic of the file format.
docs/architecture.md explains the terms.
"""
