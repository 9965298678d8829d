"""What the sampled sweeps of tests/tools could miss."""

from random import Random

from tools.powercut.medium import Luck, Medium
from tools.powercut.promises import Entry
from tools.powercut.recorder import recording
from tools.powercut.sweep import record
from tools.powercut.user import FILE


def test_no_sidecar_outlives_its_pack():
    def workload(user, random):
        for _ in range(2):
            user.pack({"file": Entry(FILE, random.randbytes(3000))})
        user.compact()

    with recording() as recorder:
        events = record(recorder, workload, seed=1)[0].events
    removals = [
        at for at, event in enumerate(events) if event.kind == "remove" and event.path.endswith(".pack")
    ]
    assert any(event.kind == "remove" and event.path.endswith(".pack.parity") for event in events)
    for at in removals:
        medium = Medium(events[: at + 1])
        for image in (medium.cut(Luck.draw(Random(draw))) for draw in range(30)):
            assert all(name.removesuffix(".parity") in image for name in image if name.endswith(".parity"))
