"""The keep policy of `sqstore snapshot prune`."""

import time
from datetime import datetime

import pytest

from squashfs_py import StoreError
from squashfs_py.offline.snapshots.keep import reasons_to_keep


@pytest.fixture(autouse=True)
def central_europe():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


def kept(moments, **policy):
    times = [int(datetime.fromisoformat(moment).timestamp()) * 10**9 for moment in moments]
    return [", ".join(reasons) for reasons in reasons_to_keep(times, policy)]


def test_days_without_a_snapshot_do_not_count_and_rules_overlap():
    moments = ["2026-01-05T09", "2026-02-01T09", "2026-02-01T10", "2026-02-20T09", "2026-02-20T10"]
    assert kept(moments, daily=2) == ["", "", "daily 2", "", "daily 1"]
    assert kept(moments, last=2, monthly=2) == ["monthly 2", "", "", "last 2", "last 1, monthly 1"]


def test_days_are_local():
    assert kept(["2026-01-01T12Z", "2026-01-01T22:59Z", "2026-01-01T23:00Z"], daily=2) == [
        *("", "daily 2", "daily 1")
    ]


def test_a_week_starts_on_monday_and_may_span_two_years():
    moments = ["2026-12-27T12", "2026-12-28T12", "2027-01-03T12", "2027-01-04T12"]
    assert kept(moments, weekly=3) == ["weekly 3", "", "weekly 2", "weekly 1"]


def test_the_hour_that_repeats_in_autumn_is_two_hours_of_one_day():
    moments = ["2026-10-25T00:10Z", "2026-10-25T00:30Z", "2026-10-25T01:30Z"]
    assert kept(moments, hourly=2) == ["", "hourly 2", "hourly 1"]
    assert kept(moments, daily=1) == ["", "", "daily 1"]


def test_a_rule_that_runs_out_of_periods_keeps_the_oldest():
    assert kept(["2026-03-01", "2026-03-02", "2026-03-03"], monthly=2) == ["oldest monthly", "", "monthly 1"]


def test_the_latest_made_stays_whatever_the_clock_said():
    assert kept(["2099-01-01", "2026-01-01"], daily=1) == ["", "daily 1"]


@pytest.mark.parametrize("policy", [{}, {"last": 0, "daily": 0}])
def test_a_policy_that_keeps_nothing_is_refused(policy):
    with pytest.raises(StoreError, match="keep no snapshot"):
        kept(["2026-01-01"], **policy)
