"""Fused CPU twins of the tensor code. Each module has the functions of its namesake one level up.

They take and return CPU tensors, and tests hold them equal to the tensor code.
"""
