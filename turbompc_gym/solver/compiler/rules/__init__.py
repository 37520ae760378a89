"""What each of JAX's primitives does to arrays of graph nodes. `table.py` lists them."""
