"""Bruker's (Prairie View's) folders."""
