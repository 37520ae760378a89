"""Runs the fused kernel's PTX without a GPU, and counts the instructions that its warps issue."""
