"""Recording a user's NumPy function, differentiating the record, and running it in NumPy and on lanes.

The function is called once on arrays of symbols, whose arithmetic writes a `Graph` of real operations. Reverse
differentiation extends the graph. What is needed of it is then cut out as a `Tape`, which is plain arrays.
"""

from . import routines as routines  # arrays of symbols are not whole without them
