"""What turns Python into fast machine code, on numba. Nothing here knows of joint models.

numba cannot vectorise a loop that calls `exp` or reads a table, so a kernel's numbers are explicit vectors, with a lane
for each of sixteen subjects. LLVM maps them onto whatever registers the CPU has.
"""
