"""Exact draws of many unknowns without gradients, by delayed acceptance on an emulator of the outputs."""
