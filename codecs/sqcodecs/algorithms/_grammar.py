"""The grammar of Nevill-Manning and Witten, built in linear time.

Bytes are appended to the start rule one by one. After each, two properties are restored: no pair of
neighbours (a digram) occurs twice, and no rule is used only once.
"""

from collections.abc import Iterator


class Node:
    """A place in a rule. Its symbol is a byte or a rule; None in a rule's guard and in a removed node."""

    __slots__ = ("next", "previous", "symbol")

    def __init__(self, symbol: "Symbol | None") -> None:
        self.symbol = symbol
        self.previous = self.next = self

    def link(self, following: "Node") -> None:
        self.next, following.previous = following, self

    def digram(self) -> "tuple[Symbol, Symbol] | None":
        left, right = self.symbol, self.next.symbol
        return None if left is None or right is None else (left, right)

    def starts_whole_rule(self) -> bool:
        return self.previous is self.next.next


class Rule(Node):
    """A ring of nodes, in which the rule itself is the guard between the last and the first."""

    __slots__ = ("serial", "uses")

    def __init__(self, serial: int) -> None:
        super().__init__(None)
        self.serial = serial
        self.uses = 0

    def __iter__(self) -> Iterator["Symbol"]:
        node = self.next
        while node.symbol is not None:
            yield node.symbol
            node = node.next

    def append(self, symbol: "Symbol") -> None:
        node = Node(symbol)
        self.previous.link(node)
        node.link(self)
        _count_use(symbol, +1)


Symbol = int | Rule


def infer(data: bytes) -> Rule:
    """The start rule of a grammar that yields `data`."""
    builder = _Builder()
    for byte in data:
        builder.append(byte)
    return builder.start


def _count_use(symbol: Symbol | None, change: int) -> None:
    if isinstance(symbol, Rule):
        symbol.uses += change


class _Builder:
    def __init__(self) -> None:
        self.start = Rule(0)
        self._rules_made = 0
        self._digrams: dict[tuple[Symbol, Symbol], Node] = {}
        self._pending: list[Node] = []  # nodes whose digram may be new

    def append(self, byte: int) -> None:
        self._pending.append(self.start.previous)
        self.start.append(byte)
        while self._pending:
            self._check(self._pending.pop())

    def _check(self, node: Node) -> None:
        """If the digram at `node` is also elsewhere, make both places use one rule."""
        if (digram := node.digram()) is None:
            return
        other = self._digrams.setdefault(digram, node)
        if other in (node, node.next, node.previous):  # the two pairs in "aaa" overlap, so they count as one
            return
        if node.starts_whole_rule():  # the payload has no way to write a rule of one symbol
            return
        if other.starts_whole_rule() and isinstance(other.previous, Rule):
            rule = other.previous
        else:
            self._rules_made += 1
            rule = Rule(self._rules_made)
            for symbol in digram:
                rule.append(symbol)
            self._substitute(other, rule)
            self._digrams[digram] = rule.next
        self._substitute(node, rule)
        self._inline_if_used_once(rule.next)
        self._inline_if_used_once(rule.previous)

    def _substitute(self, first: Node, rule: Rule) -> None:
        """Put `rule` in the place of the digram at `first`."""
        before, second = first.previous, first.next
        for node in before, first, second:
            self._forget(node)
        _count_use(first.symbol, -1)
        _count_use(second.symbol, -1)
        _count_use(rule, +1)
        first.symbol, second.symbol = rule, None
        first.link(second.next)
        self._pending += first, before

    def _inline_if_used_once(self, node: Node) -> None:
        rule = node.symbol
        if not isinstance(rule, Rule) or rule.uses > 1:
            return
        self._forget(node.previous)
        self._forget(node)
        node.previous.link(rule.next)
        rule.previous.link(node.next)
        node.symbol = None
        self._pending += rule.previous, node.previous

    def _forget(self, node: Node) -> None:
        """The digram at `node` is about to be broken up."""
        digram = node.digram()
        if digram and self._digrams.get(digram) is node:
            del self._digrams[digram]
            if digram[0] == digram[1]:  # in "aaa", the pair that overlapped this one now counts
                self._pending += node.previous, node.next
