"""Blocks, the encoding and decoding matrices, and placement. Pure, and internal."""
