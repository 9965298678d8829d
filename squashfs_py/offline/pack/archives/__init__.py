"""Reads archives and images that nobody vouches for, in bounded memory.

The containers are parsed here, and nearly all decoding is left to libraries. libarchive needs a system library and
would not hold our limits, py7zr lacks BCJ2 and is LGPL, and `zipfile` refuses a whole archive for one odd entry.
"""
