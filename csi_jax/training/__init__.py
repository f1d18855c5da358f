"""The step, the loop, checkpoints and devices."""
