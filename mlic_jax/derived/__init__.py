"""An encoder and a decoder from one forward pass, `forward(params, x, code)`.

    forward ─► a jaxpr in which each `code` is a marker    tails.py, traces.py
            ─► one flat list of operations                 graph.py
            ─► sorted into analysis, exact and synthesis   plan.py
            ─► in the order that each side takes them      stages.py
            ─► run, as the encoder or as the decoder       executor.py

The exact part runs in NumPy to the same bits everywhere (evaluator.py, sums.py, indexing.py, elementary.py), and
binarization.py turns its distributions into the range coder's symbols. codec.py puts all that behind `DerivedCodec`,
and coding/registered.py behind `Codec`.
"""
