"""Fewer profiles the older they are."""

import math
import sqlite3

DAY_S = 86_400
# From each age on, one profile is kept in each such stretch of time. Each stretch is a multiple of the one before.
TIERS_S = ((0, 0), (DAY_S, 900), (30 * DAY_S, 7200), (365 * DAY_S, DAY_S))
FIRST_STRETCH_S, MOST_DOUBLINGS = 56.25, 24
BEFORE, AFTER, BASELINE = "before", "after", "baseline"


def used_bytes(database: sqlite3.Connection) -> int:
    """Free pages do not count, since new rows fill them first."""
    pragmas = "pragma_page_count, pragma_freelist_count, pragma_page_size"
    return int(database.execute(f"SELECT (page_count - freelist_count) * page_size FROM {pragmas}").fetchone()[0])


def thin(database: sqlite3.Connection, now_s: float, limit_bytes: float) -> None:
    """Keep the last profile of each stretch, and the last of each mark in it. Stretches double until the limit holds.

    A baseline's profile and the newest always stay.
    """
    ages_s = [*(age_s for age_s, _ in TIERS_S[1:]), math.inf]
    for doublings in range(MOST_DOUBLINGS):
        for (age_s, stretch_s), next_age_s in zip(TIERS_S, ages_s, strict=True):
            if stretch_s := (stretch_s or FIRST_STRETCH_S * bool(doublings)) * 2**doublings:
                _keep_last(database, now_s - next_age_s, now_s - age_s if age_s else math.inf, stretch_s)
        if used_bytes(database) <= limit_bytes:
            return


def _keep_last(database: sqlite3.Connection, from_s: float, to_s: float, stretch_s: float) -> None:
    tier = "time_unix_s >= :from AND time_unix_s < :to"
    database.execute(
        f"DELETE FROM profiles WHERE {tier} AND mark != :baseline AND id NOT IN "
        f"(SELECT max(id) FROM profiles WHERE {tier} GROUP BY CAST(time_unix_s / :stretch AS INTEGER), mark)",
        {"from": from_s, "to": to_s, "stretch": stretch_s, "baseline": BASELINE},
    )
