"""The plumbing between JAX and the native code. It knows no optimisation."""
