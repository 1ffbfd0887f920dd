"""Check and time sbgpu on this machine's GPU, and write one file to send to the developers."""

from bench.gpu_report.command import add_arguments, run

__all__ = ["add_arguments", "run"]
