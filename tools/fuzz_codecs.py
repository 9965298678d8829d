"""Fuzz every decoder, filter and container: `python -m tools.fuzz_codecs [NAME...] [--cases N] [--seed N]`.

Our C is built afresh under AddressSanitizer and UBSan, and a second Python runs the cases with it. Each case
encodes a sample, decodes it, and then decodes damaged copies. Those must give a CodecError or the declared
number of bytes, in time. Library codecs run as installed, under the sanitizer's allocator.
"""

import argparse
import faulthandler
import os
import random
import struct
import subprocess
import sys
import sysconfig
import tempfile
from functools import partial
from importlib import import_module
from pathlib import Path

from sqcodecs import encoded, native, registry
from sqcodecs.context import NO_CONTEXT, Context, Dictionary
from sqcodecs.errors import CodecError

ROOT = Path(__file__).resolve().parent.parent
SOURCES = sorted(Path(native.__file__).parent.glob("_*.c"))
FILTERS = ("x86", "arm64", "delta", "planes", "gettext")
CONTAINERS = ("reflate", "containers")
TARGETS = (*(codec.name for codec in registry.CODECS), *FILTERS, *CONTAINERS)
LEVELS = {"lzw": (9, 10, 12, 16), "arith": (0, 1, 2), "sequitur": (10, 20), "cm": (1, 2, 3)}
DAMAGED_COPIES = 12
SECONDS_FOR_A_CASE = 60
SANITIZE = ("-Og", "-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")


def sample(rng: random.Random, most: int = 6000) -> bytes:
    """Data of a kind and size drawn at random; small sizes are the likeliest."""
    size = rng.randrange(rng.choice((8, most // 20, most, most)))
    kind = rng.randrange(6)
    if kind == 0:
        return rng.randbytes(size)
    if kind == 1:  # few bytes; or one
        return bytes(rng.choices(rng.randbytes(rng.randint(1, 3)), k=size))
    if kind == 2:  # text
        words = [bytes(rng.choices(b"etaoinshr \n", k=rng.randint(1, 9))) for _ in range(20)]
        return b"".join(rng.choices(words, k=size))[:size]
    if kind == 3:  # samples that wander
        width, step, value = rng.randint(1, 4), 1 << rng.randrange(20), rng.getrandbits(32)
        walk = [(value := value + rng.randint(-step, step)) % 256**width for _ in range(size // width + 1)]
        return b"".join(each.to_bytes(width, "little") for each in walk)[:size]
    if kind == 4:  # small words, and now and then a huge one
        numbers = [rng.getrandbits(32 if rng.random() < 0.02 else 7) for _ in range(size // 4 + 1)]
        return struct.pack(f"<{len(numbers)}I", *numbers)[:size]
    return bytes(rng.choices(b"\xe8\xe9\x94\x97\x90\x00\x00\xff\x01", k=size))  # branch instructions


def damage(rng: random.Random, payload: bytes, size: int) -> tuple[bytes, int]:
    """A payload and its declared size, with one thing or more wrong."""
    at = rng.randrange(min(len(payload), rng.choice((4, 40, len(payload)))) or 1)  # headers most of all
    head, rest, count = payload[:at], payload[at:], rng.randint(1, 16)
    match rng.randrange(9):
        case 0:
            payload = head
        case 1:
            payload = payload[: -rng.randint(1, 4)]
        case 2:
            payload += rng.choice((b"\0", rng.randbytes(count)))
        case 3:
            payload = head + rng.randbytes(len(rest))
        case 4:
            payload = head + rng.choice((b"\0", b"\xff")) * rng.choice((count, len(rest))) + rest[count:]
        case 5:
            payload = head + rest[count:]
        case 6:
            size = rng.choice((0, max(size - 1, 0), size + 1, size // 2, 3 * size + count))
        case _:
            payload = head + bytes(byte ^ 1 << rng.randrange(8) for byte in rest[:1]) + rest[1:]
    return damage(rng, payload, size) if rng.random() < 0.2 else (payload, size)


def run_case(target: str, rng: random.Random, dictionary: Dictionary) -> None:
    data = sample(rng, 200_000 if rng.random() < 0.02 else 6000)
    chosen = None
    if target in CONTAINERS:
        from . import fuzz_containers  # as late as the filters below

        getattr(fuzz_containers, f"{target}_case")(data, rng, damage, DAMAGED_COPIES)
        return
    if target == "jpeg" and rng.random() < 0.8:
        from .samples.containers import jpeg

        data = jpeg(rng.randint(1, 9), rng.randint(1, 9), rng.getrandbits(32))
    if target in FILTERS:
        from sqcodecs import filters  # only now, or it would load the ordinary build of its C

        codec = registry.by_name(rng.choice(("raw", "zstd")))
        width = rng.randint(1, 8)
        shape = width * rng.randint(1, 8), width, rng.randrange(3), rng.randrange(width)
        chosen = getattr(filters, target)(*(shape if target in ("delta", "planes") else ()))
        if target == "gettext":
            from .samples.content import catalogue

            data = catalogue(rng.getrandbits(32))
            data = damage(rng, data, 0)[0] if rng.random() < 0.5 else data
        if chosen.undo(chosen.apply(data)) != data and chosen.suits_any_data:
            raise AssertionError(f"{chosen} does not undo what it did")
    else:
        codec = registry.by_name(target)
    context = NO_CONTEXT
    if codec.takes_context and rng.random() < 0.5:
        bases = tuple(damage(rng, data, 0)[0] for _ in range(rng.randrange(3)))
        context = Context(rng.choice((None, dictionary)), bases)
    block = encoded.encode(data, codec, rng.choice(LEVELS.get(target, (None,))), chosen, context)
    if encoded.decode(block, len(data), context) != data:
        raise AssertionError("the round trip changed the data")
    for _ in range(DAMAGED_COPIES):
        payload, size = damage(rng, block.payload, len(data))
        try:
            result = encoded.decode(block._replace(payload=payload), size, context)
        except CodecError:
            continue
        if len(result) != size:
            raise AssertionError(f"{len(result)} bytes came out where {size} were declared")


def run_cases(args: argparse.Namespace) -> None:
    """The part that runs under the sanitizers."""
    native.__path__.insert(0, args.built)
    for source in SOURCES:
        module = native.load(source.stem[1:])
        if not module or not str(module.__file__).startswith(args.built):
            raise SystemExit(f"{source.name}: its sanitized build did not load")
    dictionary = Dictionary(b"".join(sample(random.Random(number)) for number in range(8)))
    cm = import_module(f"{native.__name__}._cm")
    instruction_sets = cm.best_set() + 1
    for target in args.targets:
        for seed in range(args.seed, args.seed + args.cases):
            # Each call of cm draws its instruction set, so that a round trip compares them.
            vars(cm)["best_set"] = partial(random.Random(seed).randrange, instruction_sets)
            # A sanitizer ends the process on the spot, so the note has to be there beforehand.
            Path(args.built, "case").write_text(f"{target} --seed {seed} --cases 1")
            faulthandler.dump_traceback_later(SECONDS_FOR_A_CASE, exit=True)
            run_case(target, random.Random(f"{target} {seed}"), dictionary)
        print(f"{target}: {args.cases} round trips, {args.cases * DAMAGED_COPIES} damaged copies", flush=True)
    faulthandler.cancel_dump_traceback_later()


def build(folder: str) -> dict[str, str]:
    """Compile the C modules into `folder`, and return the environment in which they load."""
    include = f"-I{sysconfig.get_path('include')}"
    for source in SOURCES:
        target = f"{folder}/{source.stem}.abi3.so"
        subprocess.run(["gcc", *SANITIZE, "-shared", "-fPIC", include, str(source), "-o", target], check=True)
    return os.environ | {
        "LD_PRELOAD": subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip(),
        "ASAN_OPTIONS": "detect_leaks=0:max_allocation_size_mb=512",  # Python itself leaks at exit
        "PYTHONMALLOC": "malloc",  # or small objects would share a pool that the sanitizer cannot see into
        "SQCODECS_PURE": "0",
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", default=TARGETS, metavar="NAME", help=", ".join(TARGETS))
    parser.add_argument("--cases", type=int, default=300, help="for each name (default: 300)")
    parser.add_argument("--seed", type=int, default=0, help="of the first case (default: 0)")
    parser.add_argument("--built", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if unknown := set(args.targets) - set(TARGETS):
        parser.error(f"unknown name {unknown.pop()!r}; choose from {', '.join(TARGETS)}")
    if args.built:
        run_cases(args)
        return 0
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "tools.fuzz_codecs", *sys.argv[1:], "--built", folder]
        if subprocess.run(command, cwd=ROOT, env=build(folder)).returncode == 0:
            return 0
        if (note := Path(folder, "case")).exists():
            print(f"FAILED; to repeat: python -m tools.fuzz_codecs {note.read_text()}", file=sys.stderr)
        return 1


if __name__ == "__main__":
    sys.exit(main())
