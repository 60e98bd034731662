"""Rows that are copies of others."""
