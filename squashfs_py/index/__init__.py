"""Inodes, directory entries and the places of records. All SQL is here."""
