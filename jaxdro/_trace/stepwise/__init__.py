"""Runs a traced solve from Python, in segments that are compiled apart and shared by solves."""
