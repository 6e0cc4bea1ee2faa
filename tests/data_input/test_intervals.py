"""Start-stop tables, in mstate's long form too, and what is said of bad ones."""

import numpy as np
import pandas as pd
import pytest

import jaxmsm as jm

HOW = {"subject": "id", "start": "Tstart", "stop": "Tstop", "source": "from", "target": "to"}
EXITS = {1: (2, 3), 2: (1, 3)}


def histories():
    """Spells that end in a move or at time 6, and the same with a row for each possible move."""
    rng, short, long = np.random.default_rng(0), [], []
    for subject in range(60):
        state, time, dose = 1, 0.0, rng.normal()
        while state != 3 and time < 6:
            stop = min(time + rng.exponential(2), 6)
            move = rng.choice(EXITS[state], p=[0.7, 0.3]) if stop < 6 else None
            row = {"id": subject, "from": state, "Tstart": time, "Tstop": stop, "dose": dose + time}
            short.append(row | {"to": move})
            for other in EXITS[state]:
                own = {
                    "trans": 3 * state + other,
                    "time": stop - time,
                    "status": int(other == move),
                }
                long.append(row | {"to": other} | own)
            state, time = move, stop
    return pd.DataFrame(short), pd.DataFrame(long).sample(frac=1, random_state=0)


SHORT, LONG = histories()


def test_the_long_form_gives_the_moves_over_the_time_at_risk():
    panel = jm.panel_from_intervals(LONG, **HOW, status="status")
    expected = jm.panel_from_intervals(SHORT, **HOW).frame
    pd.testing.assert_frame_equal(*(x.reset_index(drop=True) for x in (panel.frame, expected)))
    sums = LONG.groupby(["from", "to"])[["status", "time"]].sum()
    edges = [f"{a}->{b}" for a, b in sums.index]
    rates = np.exp(jm.fit(jm.Markov(edges), panel).coef[edges])
    np.testing.assert_allclose(rates, sums["status"] / sums["time"], rtol=1e-6)


def test_the_long_form_without_status_is_named():
    with pytest.raises(jm.InputError, match=rf"\({len(LONG)} rows in all\).*status="):
        jm.panel_from_intervals(LONG, **HOW)
    with pytest.warns(jm.DataWarning, match='give status="status"'):
        jm.panel_from_intervals(LONG.query("Tstart == 0 and to == 2"), **HOW)


def spells(*rows, **options):
    names = ["id", "from", "Tstart", "Tstop", "to", "status"][: len(rows[0])]
    options = {"status": "status"} | options if "status" in names else options
    return jm.panel_from_intervals(pd.DataFrame(rows, columns=names), **HOW | options)


GOOD = ("a", 1, 0, 5, 2)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([GOOD, ("a", 2, 7, 6, 3), ("b", 1, 2, 1, 2)], r"a, row 1: .* stops before .*\(2 rows "),
        ([GOOD, ("a", 2, 1, 2, 1), ("a", 1, 3, 6, 2)], r"a, row 1: .* overlaps .*\(2 rows "),
        ([GOOD, ("a", 2, 5, 5, 3), ("b", 1, 0, 0, None)], r"a, row 1: .* no length.*\(1 row "),
        ([GOOD, ("a", 1, 5, 5, None)], r"a, row 1: it starts in another state.*\(1 row "),
        ([GOOD, ("b", 1, None, None, 2)], r"row 1, Tstart is missing \(1 row "),
        ([GOOD, ("b", None, 0, 1, 2)], r"b, row 1: the state at the first start"),
        ([("a", 1, 0, 0, None)], "Every interval stops when it starts"),
        ([(*GOOD, 1), ("a", 1, 0, 5, 3, 1)], r"more than one move .*\(2 rows "),
        ([(*GOOD, 2), ("a", 1, 0, 5, 3, None)], r"neither 0 nor 1 \(2 rows "),
        ([("a", 1, 0, 5, None, 1)], "status is 1, with no target"),
        ([("a", 1, 0, 0, 2, 0), ("a", 1, 0, 0, 3, 1)], r"row 1: .* no length.*\(1 interval "),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped")
def test_bad_intervals_are_counted_by_their_cause(rows, message):
    with pytest.raises(jm.InputError, match=message):
        spells(*rows)


@pytest.mark.parametrize("options", [{}, {"source": None, "initial": 1}])
def test_an_empty_interval_with_no_move_is_dropped(options):
    rows = [("a", 1, 0, 0, None), GOOD, ("a", 2, 5, 5, 2), ("a", 2, 5, 6, 3), ("b", 1, 2, 2, None)]
    with pytest.warns(jm.DataWarning, match="Dropped 3 rows with no length.*Subject a, row 0"):
        frame = spells(*rows, **options).frame
    assert frame[["time", "state"]].to_numpy().tolist() == [[0, "1"], [5, "2"], [6, "3"]]
    with pytest.warns(jm.DataWarning, match="Dropped 1 row that repeated"):
        assert len(spells(GOOD, GOOD, **options)) == 2


def test_a_column_of_obstype_describes_the_target():
    table = pd.DataFrame([GOOD, ("a", 2, 5, 6, 3)], columns=["id", "from", "Tstart", "Tstop", "to"])
    panel = jm.panel_from_intervals(table.assign(seen=["panel", "death"]), **HOW, obstype="seen")
    assert panel.row_obstype.tolist() == [1, 1, 3]
