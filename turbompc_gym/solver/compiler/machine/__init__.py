"""Turns graphs into SIMD machine code at run time, through LLVM. It needs no compiler."""
