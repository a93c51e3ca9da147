"""Checks of the input against the data themselves: one file for each way it can mislead."""
