"""Vector types and compiling. Knows no mathematics.

A kernel is a Python function that is run once, on `Value`s, and so writes its own LLVM code. Python's `range` and
`if` act while it is written; `loop` and `when` act in the compiled code.
"""
