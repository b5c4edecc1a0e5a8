"""The C++ kernel for CPUs: its sources, its loader, and the calls into it.

    runtime.h, runtime.cc           the one XLA handler, threads and scratch memory
    simd.h                          vectors of any width, and their transpose
    fft.h, bases.h                  an FFT of any length, and the eigenbases around it
    tiles.h, axes.py                tiles and halos. The boundary rules stay in Python
    sweeps.h, spectral.cc           transform, product and inverse while a strip is in cache
    stencil.cc                      small kernels and their gradient
    shrinkage.cc, fit.cc            the pointwise parts of an ADMM step
    matrices.h, matrices.cc         small matrices, many frequencies at a time
    bands.cc, dense.cc              the solves of a picture's margin, edges and corners
    rows.cc, halves.cc              products with a Krylov basis; a level of wavelets
    network.cc                      all the layers of the learned prior's network, row by row

Every file is compiled once for each instruction set. `CXXFLAGS=-DJAXCONV_VECTOR_BYTES=64` gives any
build the vector width of AVX-512, to test that logic on another CPU. A compiled program names the
kernel by a digest of its sources, so the compilation cache never mixes it up with pure JAX.
"""
