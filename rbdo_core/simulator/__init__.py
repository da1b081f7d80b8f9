"""Calling a user's function: counted, within its limits, through a journal, in other processes."""
