"""Prints C++ for a robot or a GPU. native/printed/source.hpp has the names that it may use."""
