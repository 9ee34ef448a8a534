"""An encoder and a decoder from one forward pass, `forward(params, x, code)`.

laws.py marks each `code` as the pass is traced, graph.py flattens the trace, plan.py sorts its operations, stages.py
puts them in order, and machine.py runs them. codec.py puts that behind `DerivedCodec`, and coding/registered.py
behind `Codec`.
"""
