"""An encoder and a decoder from one forward pass, `forward(params, x, code)`.

laws.py marks each `code` as the pass is traced, graph.py flattens the trace, plan.py says what runs where, and
machine.py runs that. codec.py puts it behind `DerivedCodec`, and pictures.py behind `Codec`.
"""
