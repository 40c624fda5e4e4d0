"""Every use of a private or undocumented part of Numba, llvmlite, PyTensor or nutpie.

A gain is the CPU time of the plain, public way over ours, as `python -m benchmarks.backend` gave it
on an AMD EPYC with AVX-512. A use that is there for speed must gain a tenth, or go. A *first* fit
is that of a new process, with its imports; the loops are on disk by then.

    Use                   Reason                                     Gain
    jit.py
      stamped names       an edited callee would leave stale code    (correctness)
      the cache's key     Numba never finds a closure on disk        1.3, first fit
      the cache's class   explains a wait; needs no writable folder  (no public way)
      CFunc               gives a function for C that cache          (no public way)
      forceinline         a call in a loop stops its vectorising     3 to 5, a gradient
      use_widest_vectors  LLVM takes 256 bits on Intel's chips       1.3 to 1.5 over 256 bits
      linked              a loop is not optimised in every caller    1.3, first fit of a new graph
      by_address          one compiled likelihood for all families   21, a second family's maximum
      Linked.pointer      an address for code that is kept on disk   (no public way)
      call_address        calls a density that is chosen by data     (no public way)
    ops.py
      NumbaOp             Numba runs our loop and not the scan       9, first maximum; 190, the next
      finalized graphs    PyTensor would rewrite the unused scan     1.6, first fit of a graph
      draw_in_python      PyTensor's fallback warns of object mode   (no public way)
    graph_compiler.py     one function for all data, kept on disk    2.1, first fit; 6, the next
    nutpie_model.py
      nutpie's model      takes a density that is already compiled   4, first fit; 24, the next
      the raw trace       nutpie need not build a DataTree           1.3, a later fit of 100 periods

Numba documents the option `_nrt` of `inlined`, despite its name. `log_density.py` uses nothing
private, and holds what both routes give the sampler.

The benchmark also times a gradient by `core/recursion.py` against its copy in the precompiled
likelihood: 2.2 to 2.6 times as long for one series or a network, and 7 for the power law.

To raise the cap on Numba, PyTensor or nutpie in `pyproject.toml`:

1. Install the new version, and run `pytest tests/backend/test_private_parts.py`. A test that fails
   names the library's part and the file here that relies on it.
2. Run the whole suite with `NUMBA_CACHE_DIR` and PyTensor's `base_compiledir` set to empty folders.
3. Run the benchmark, correct this table, and drop what no longer gains or now has a public way.
"""
