"""Measures of whether a scan, a mask and a map can be trusted. None: it cannot be measured."""
