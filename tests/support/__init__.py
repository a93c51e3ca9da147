"""Truths and fixtures that the code under test did not make."""
