"""The conventions that all commands share: usage errors, exit statuses, progress, sizes and safe text."""

from .arguments import codec_argument, jobs_argument, profile_argument
from .bars import progress
from .exits import run, warn
from .parser import Parser
from .sizes import format_size, parse_size
from .text import counted, print_json, printable, table

__all__ = [
    "Parser",
    "codec_argument",
    "counted",
    "format_size",
    "jobs_argument",
    "parse_size",
    "print_json",
    "printable",
    "profile_argument",
    "progress",
    "run",
    "table",
    "warn",
]
