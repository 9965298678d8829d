"""What each action of `sqz trace` reads and prints."""

import json
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from itertools import islice
from typing import Any

from .. import rangecoder
from ..console import counted, print_json, printable
from ..errors import CodecError
from ..output.file import open_named, refuse_inputs
from ..rangecoder import ByteMessage, Parameters, Step, UnencodableError
from ..rangecoder.check import check, shrink_failure
from ..rangecoder.decoder import StuckDecoderError, trace_bytes
from ..rangecoder.model import Message
from ..rangecoder.outside import OutsideDecoder
from ..rangecoder.tracefile import format_step, read_pairs, read_trace

MAX_MESSAGE = 1 << 20  # bytes, or pairs
MAX_CODE = 16 << 20


def run(args: Namespace, parameters: Parameters) -> int:
    action = {
        "encode": _encode,
        "decode": _decode,
        "check": _check,
        "show": _show,
        "compare": _compare,
        "shrink": _shrink,
    }[args.action]
    if getattr(args, "output", None) not in (None, "-"):
        refuse_inputs(args.output, [args.input])
    try:
        return action(args, parameters)
    except (UnencodableError, StuckDecoderError) as error:
        raise CodecError(f"{args.input}: {error}") from None


def _encode(args: Namespace, parameters: Parameters) -> int:
    code = rangecoder.encode(_read_message(args), parameters)
    _deliver(args, code, {"bytes_below_offset": sum(byte < parameters.offset for byte in code)})
    return 0


def _decode(args: Namespace, parameters: Parameters) -> int:
    if args.size > MAX_MESSAGE:
        raise rangecoder.ParameterError(f"the size cannot be {args.size}; give one up to {MAX_MESSAGE}")
    code = _read(args.input, MAX_CODE)
    if args.steps:
        _print_steps(args, trace_bytes(code, args.size, parameters, args.order))
    else:
        _deliver(args, rangecoder.decode_bytes(code, args.size, parameters, args.order), {})
    return 0


def _check(args: Namespace, parameters: Parameters) -> int:
    failure = check(_read_message(args), parameters, _outside_decoder(args))
    if args.json:
        print_json({"ok": not failure, "failure": failure and failure._asdict()})
    else:
        print(printable(f"{args.input}: {failure.reason if failure else 'the round trip holds'}"))
    return int(bool(failure))


def _show(args: Namespace, parameters: Parameters) -> int:
    message = _read_message(args)
    if args.side == "encoder" and not args.code:
        _print_steps(args, rangecoder.trace_encoder(message, parameters))
        return 0
    code = _read(args.code, MAX_CODE) if args.code else rangecoder.encode(message, parameters)
    if isinstance(message, ByteMessage):
        _print_steps(args, trace_bytes(code, len(message.data), parameters, message.order))
    else:
        _print_steps(args, rangecoder.trace_decoder(code, (context for context, _ in message), parameters))
    return 0


def _compare(args: Namespace, parameters: Parameters) -> int:
    seen: dict[str, int] = {}
    count = 0

    def logged() -> Iterator[dict[str, int]]:
        nonlocal count
        for row in read_trace(args.trace, args.hex):
            seen.update(row)
            count += 1
            yield row

    divergence = rangecoder.first_divergence(
        rangecoder.trace_encoder(_read_message(args), parameters), logged()
    )
    columns = [name for name in Step._fields if name in seen]
    if args.json:
        details = divergence and {
            "step": divergence.step,
            "field": divergence.field,
            "reason": str(divergence),
            "encoder": divergence.expected and divergence.expected._asdict(),
            "decoder": divergence.found,
        }
        print_json({"ok": not divergence, "columns": columns, "divergence": details})
    elif not divergence:
        print(printable(f"{args.trace}: all {count} steps agree in {', '.join(columns) or 'nothing logged'}"))
    else:
        print(printable(f"{args.trace}: {divergence}"))
        if divergence.expected and divergence.found:
            print(f"         {format_step(Step._fields)}")
            print(f"encoder  {format_step(divergence.expected)}")
            print(f"decoder  {format_step(divergence.found.get(name, '-') for name in Step._fields)}")
    return int(bool(divergence))


def _shrink(args: Namespace, parameters: Parameters) -> int:
    shrunk = shrink_failure(_read_message(args), parameters, _outside_decoder(args))
    if not shrunk:
        raise CodecError(
            f"{args.input}: the round trip holds, so there is nothing to shrink; try another input"
        )
    message, failure = shrunk
    details: dict[str, Any] = {"failure": failure._asdict()}
    if isinstance(message, ByteMessage):
        content = message.data
        summary = f"{_failing(len(content), 'byte')}: {content.hex(' ') or '(the empty input)'}"
    else:
        details["pairs"] = pairs = list(message)
        content = "".join(f"{context} {bit}\n" for context, bit in pairs).encode()
        summary = f"{_failing(len(pairs), 'pair')}: {' '.join(f'{context}:{bit}' for context, bit in pairs)}"
    if args.json or args.output:
        _deliver(args, content, details)
    if not args.json and args.output != "-":
        print(f"{summary}\n{failure.reason}")
    return 0


def _failing(count: int, noun: str) -> str:
    return f"{counted(count, noun)} fail{'s' * (count == 1)}"


def _outside_decoder(args: Namespace) -> OutsideDecoder | None:
    return OutsideDecoder(args.decoder, args.timeout) if args.decoder else None


def _read_message(args: Namespace) -> Message:
    if not args.pairs:
        return ByteMessage(_read(args.input, MAX_MESSAGE), args.order)
    pairs = list(islice(read_pairs(args.input), MAX_MESSAGE + 1))
    if len(pairs) > MAX_MESSAGE:
        raise CodecError(f"{args.input}: holds more than {MAX_MESSAGE} pairs; trace a part of it")
    return pairs


def _read(path: str, limit: int) -> bytes:
    with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise CodecError(f"{path}: holds more than {limit} bytes; trace a part of it")
    return data


def _deliver(args: Namespace, content: bytes, details: dict[str, Any]) -> None:
    """Into the output file, the JSON document or both; with neither, onto standard output."""
    if args.output and args.output != "-":
        with open_named(args.output, args.force) as file:
            file.write(content)
    elif not args.json:
        sys.stdout.buffer.write(content)
    if args.json:
        print_json({"size": len(content), "hex": content.hex(), **details})


def _print_steps(args: Namespace, steps: Iterable[Step]) -> None:
    """One at a time: a long trace would not fit in memory."""
    if not args.json:
        print(format_step(Step._fields))
        for step in steps:
            print(format_step(step))
        return
    print('{"steps": [', end="")
    try:
        for step in steps:
            print("," if step.step else "", json.dumps(step._asdict()), sep="\n  ", end="")
    finally:
        print("\n]}")
