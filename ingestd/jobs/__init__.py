"""Draining the queue, on this machine or on Slurm."""
