"""Weights to estimates: influence functions, augmentation and the bootstrap."""
