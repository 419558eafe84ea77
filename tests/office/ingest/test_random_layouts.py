"""Known series, written in random layouts, come back the same or bring a question: never other values."""

import csv
import os
import random
from collections import Counter, defaultdict
from datetime import datetime, timedelta

import pytest

from tests.support.command import kerbcast, through_its_layout

FILES = int(os.environ.get("KERBCAST_LAYOUTS", 150))
DATES = ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y", "%Y/%m/%d", "%B %d, %Y")
CLOCKS = ("%H:%M", "%H:%M:%S", "%I:%M %p")


def time_columns(dice, step):
    """Headers, and a function from an interval's start to their cells."""
    date, clock = dice.choice(DATES), dice.choice(CLOCKS)
    styles = [
        (["Timestamp"], lambda t: [t.strftime(f"{date} {clock}")]),
        (["End Time"], lambda t: [(t + step).strftime(f"{date} {clock}")]),
        (["Date", "Time"], lambda t: [t.strftime(date), t.strftime(clock)]),
        (["Date", "Time"], lambda t: [t.strftime(date), f"{t:%H:%M}-{t + step:%H:%M}"]),
        (["Date", "Time"], lambda t: [t.strftime(date), f"{t:%H%M}"]),
        (["Date", "Seconds"], lambda t: [t.strftime(date), t.hour * 3600 + t.minute * 60]),
        (["Time"], lambda t: [f"{t:%Y%m%d%H%M%S}"]),
        (["Year", "Month", "Day", "Hour", "Minute"], lambda t: [t.year, t.month, t.day, t.hour, t.minute]),
    ]
    if step == timedelta(hours=1):
        first = dice.randrange(2)
        styles += [(["Date", "Hour"], lambda t: [t.strftime(date), t.hour + first])] * 2
    return dice.choice(styles)


def random_table(dice):
    """Rows with the header first, and the counts in them by station and start."""
    step, start = timedelta(minutes=dice.choice([15, 30, 60])), datetime(2024, dice.randint(1, 12), dice.randint(1, 25))
    day = [step * i for i in range(timedelta(days=1) // step)]
    dates = [start + timedelta(days=i) for i in range(4)]
    stations = dice.sample(dice.choice([["Elm", "Oak", "Ash"], ["4101", "4207", "977"]]), dice.randint(2, 3))
    shape = dice.choice(["long", "in turn", "wide", "days"])
    own = {name: dates[i : i + 1] if shape == "in turn" else dates[:2] for i, name in enumerate(stations)}
    truth = {(name, date + at): dice.randint(1, 400) for name in stations for date in own[name] for at in day}
    (names, cells), label = time_columns(dice, step), dice.choice(["Station", "Site ID", "Zählstelle", "code", "arm"])
    if shape == "wide":
        header, times = [*names, *stations, "Total"], sorted({time for _, time in truth})
        rows = [[*cells(t), *(counts := [truth[name, t] for name in stations]), sum(counts)] for t in times]
    elif shape == "days":
        header, date = ["Date", label, *(f"{start + at:%H:%M}" for at in day)], dice.choice(DATES)
        rows = [[d.strftime(date), name, *(truth[name, d + at] for at in day)] for name in stations for d in own[name]]
    else:
        header = [*names, label, dice.choice(["Volume", "count", "Flow", "Anzahl", "Total", "value"])]
        order = list(truth) if dice.random() < 0.5 else sorted(truth, key=lambda key: key[1])
        rows = [[*cells(time), name, truth[name, time]] for name, time in order]
        if dice.random() < 0.3:
            faulty = set(dice.sample(range(len(rows)), 4))
            header, rows = [*header, "Status"], [[*row, "error" if i in faulty else "ok"] for i, row in enumerate(rows)]
            truth = {key: truth[key] for i, key in enumerate(order) if i not in faulty}
    if dice.random() < 0.3:
        header, rows = ["No", *header], [[number, *row] for number, row in enumerate(rows, 1)]
    if dice.random() < 0.3:
        header, rows = [*header, "Version"], [[*row, 3] for row in rows]
    return [header, *rows], truth


def with_a_trap(dice):
    """As ``random_table``, for one site's hourly rows with something that a careless reader would lose or merge.

    The truth is a list of series, since their names are the reader's to choose.
    """
    times = [datetime(2024, 5, 13) + timedelta(hours=hour) for hour in range(dice.choice([48, 500]))]
    first, second = ({time: dice.randint(1, 400) for time in times} for _ in range(2))
    header, trap = ["Time", "Volume"], dice.choice(["hidden lane", "hidden site", "repeated header", "unreadable"])
    rows = [[f"{time:%Y-%m-%d %H:%M}", count] for time, count in first.items()]
    if trap == "repeated header":
        return [[*header, "Volume"], *([*row, n] for row, n in zip(rows, second.values(), strict=True))], [
            first,
            second,
        ]
    if trap == "unreadable":
        for row in dice.sample(rows, len(rows) // dice.choice([3, 6])):
            column = dice.randrange(2)
            row[column] = dice.choice(["?{}", "{} x", "#REF!"]).format(row[column])
        return [header, *rows], [first]
    second = dict(list(second.items())[: dice.choice([4, 10, len(times) // 12, len(times)])])
    labels = [1, 2] if trap == "hidden lane" else ["11V22", "99V88"]
    rows = [
        [f"{time:%Y-%m-%d %H:%M}", n, label]
        for label, each in zip(labels, (first, second), strict=True)
        for time, n in each.items()
    ]
    return [[*header, dice.choice(["Felt", "akrein", "x", ""])], *(sorted(rows) if dice.random() < 0.5 else rows)], [
        first,
        second,
    ]


def test_a_hidden_column_a_repeated_header_or_unreadable_rows_give_the_right_series_or_a_question(tmp_path):
    outcomes = Counter()
    for seed in range(FILES // 3):
        dice, found = random.Random(seed), defaultdict(dict)
        rows, truth = with_a_trap(dice)
        with (path := tmp_path / "counts.csv").open("w", newline="") as file:
            csv.writer(file, delimiter=dice.choice(",;\t")).writerows(rows)
        flags = dice.choice([[], ["--variable", "flow"], ["--station", "S1"]])
        flags = ["--wide", "--variable", "flow"] if rows[0][1:] == ["Volume", "Volume"] and seed % 2 else flags
        done = kerbcast("ingest", path, "--timezone", "UTC", *flags)
        for row in csv.DictReader(done.out.splitlines()):
            found[row["station"]][datetime.fromisoformat(row["time"][:-1])] = float(row["value"])
        assert list(found.values()) == truth if not done.code else " --" in done.err, (seed, flags, rows[:3], done.err)
        outcomes[done.code] += 1
    assert outcomes[0] and outcomes[1]


@pytest.mark.slow
def test_what_is_read_is_what_was_written(tmp_path):
    path, flags, read = tmp_path / "counts.csv", ("--timezone", "UTC", "--variable", "flow"), 0
    for seed in range(FILES):
        dice = random.Random(seed)
        rows, truth = random_table(dice)
        with path.open("w", newline="", encoding=dice.choice(["utf-8", "utf-8-sig", "utf-16"])) as file:
            titles = dice.choice([[], [["Synthetic counts"], []]])
            csv.writer(file, delimiter=dice.choice(",;\t|")).writerows(titles + rows)
        done = kerbcast("ingest", path, *flags)
        if done.code:
            assert " --" in done.err and not done.out.partition("\n")[2], (seed, rows[:3], done.err)
            continue
        found = {
            (row["station"], datetime.fromisoformat(row["time"][:-1])): float(row["value"])
            for row in csv.DictReader(done.out.splitlines())
        }
        assert found == truth, (seed, rows[:3], done.err)
        assert through_its_layout(path, *flags) == done.out, seed
        read += 1
    print(f"{read} of {FILES} read, and the rest asked about")
    assert read > 0.6 * FILES
