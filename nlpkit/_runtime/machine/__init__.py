"""Compiling a small solve straight to machine code, for x86-64 CPUs with AVX2 under Linux.

A solve is thousands of operations on arrays of a few dozen numbers. XLA makes a loop nest of each
and leaves it to LLVM, which takes seconds and then mostly works on one number at a time. Here rows
are padded to whole vectors, so each operation is a few vector instructions, known in advance.

    scope             which machines and programs this is for
    lowering, rules   a jaxpr, as a `graph` of a few kinds of node; with `arranging`, `indexing`
                      and `products` for the longer rules
    plain             sorting, small matrices and the like, in operations that have rules
    schedule          which nodes are stored, and the statements that store them
    storage           which of them can share memory
    statements        each as `sweeps` over `entries`, in `vectors` of `arithmetic`
    registers, x86    those as instructions
    routine, handler  calling the result from Python, and from XLA

Whatever has no rule raises `Unsupported`, and is left to XLA.
"""
