"""A batch's whole solves as one native call. native/core/sqp has the method."""
