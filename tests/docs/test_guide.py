"""Each section of the guide is a recipe, and runs as it is written."""

import re
import sqlite3
from contextlib import closing

import pytest

from tests.cli.stores import prose
from tests.docs.shell import TOP, Step, steps_in
from tests.support import run
from tools.samples.containers import jpeg
from tools.synthetic import access_log, json_events, take

GUIDE = (TOP / "docs/guide.md").read_text()
RECIPES = dict(section.split("\n", 1) for section in re.split(r"(?m)^## ", GUIDE)[1:])


def furnish(home):
    (home / "work/src").mkdir(parents=True)
    for seed, name in enumerate(["plan.txt", "src/main.c", "src/util.c"]):
        (home / "work" / name).write_bytes(prose(seed, 20_000))
    (home / "work/latest").symlink_to("plan.txt")
    (home / "data").mkdir()
    (home / "data/events.jsonl").write_bytes(take(json_events(1), 20_000))
    (home / "app.log").write_bytes(take(access_log(1), 50_000))
    (home / "photo.jpg").write_bytes(jpeg(40, 40))
    with closing(sqlite3.connect(home / "shop.db")) as database, database:
        database.execute("CREATE TABLE orders (id, item)")
        database.executemany("INSERT INTO orders VALUES (?, ?)", enumerate(prose(9, 5000).decode().split()))


@pytest.mark.parametrize("title", RECIPES)
def test_the_recipe_works(shell, title, request):
    if "s3://" in RECIPES[title]:
        request.getfixturevalue("proxy")
    steps = steps_in(RECIPES[title])
    assert any(step.shown or re.search(r"\b(diff|cmp|test) ", step.command) for step in steps), "no outcome"
    furnish(shell.home)
    for step in steps:
        shell.follow(step)
    assert shell.mounted() == []
    for index in shell.home.rglob("index.db"):
        is_locked = index.with_name("sq.key").exists()
        run("sqstore", "check", index.parent, *(["--password-file", shell.home / "secret"] * is_locked))


def test_no_block_of_commands_escapes():
    assert set(re.findall(r"(?m)^ *```(.*)", GUIDE)) <= {"console", "text", ""}
    assert len(re.findall(r"(?m)^(?:<!-- | *)\$ ", GUIDE)) == len(steps_in("".join(RECIPES.values())))


@pytest.mark.parametrize(
    "step", [Step("false | cat", 0, []), Step("true", 3, []), Step("echo not sound: 1", 0, ["sound: ..."])]
)
def test_another_outcome_fails(shell, step):
    with pytest.raises(AssertionError):
        shell.follow(step)


def test_a_mount_that_is_left_is_cleared(shell):
    shell.type("mkdir mnt && sqmount store mnt")
    assert shell.mounted() == [shell.home / "mnt"]
    shell.tear_down()
    assert shell.mounted() == []
