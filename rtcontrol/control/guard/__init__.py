"""The travel guard. It alone decides whether u and the forcing may go on.

`verdict.py` foresees the furthest motion, and decides. It draws on `envelope.py` for how fast the motion grows, on
`witness.py` for whether the sensor understates it, and on `clipping.py`. `runtime/guarding.py` carries the verdict out.
"""
