"""Topologies: built, read from files, and checked."""
