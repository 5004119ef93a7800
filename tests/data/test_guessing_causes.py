import numpy as np
import pytest

from tests.data.test_guessing import cohort_of, guessed

FILL_IN = ("your_event_value",)
NUMBERED = {"cause1": ("1",), "cause2": ("2",)}


def recoded(pbc, values, name="status"):
    status = pbc.status.map(dict(zip(["alive", "dead", "transplant"], values, strict=True)))
    return pbc.drop(columns="status").assign(**{name: status})


def text_of(tmp_path):
    return (tmp_path / "c.yaml").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("values", "causes"),
    [
        (["alive", "dead", "transplant"], {"dead": ("dead",), "transplant": ("transplant",)}),
        ([0, 1, 2], NUMBERED),
        ([0.0, 1.0, 2.0], {"cause1": ("1.0",), "cause2": ("2.0",)}),
        (
            ["Completed", "Died: [liver], #1", "null graft"],
            {"died_liver_1": ("Died: [liver], #1",), "null_graft": ("null graft",)},
        ),
        (["event-free", "died disease-free", "on"], {"died_disease_free": ("died disease-free",), "on": ("on",)}),
        (["censored", "long", "short"], {"cause1": ("long",), "cause2": ("short",)}),
    ],
    ids=range(6),
)
def test_causes_are_written_where_the_censoring_is_plain(tmp_path, pbc, values, causes):
    config = guessed(tmp_path, recoded(pbc, values))
    assert (config.data.causes, config.data.events) == (causes, None)
    assert np.bincount(cohort_of(config).cause).tolist() == [143, 140, 29]
    assert "\n  # events: [" in text_of(tmp_path)
    assert (config.model.survival, "(29 events)" in text_of(tmp_path)) == ("~ drug + sex", True)


@pytest.mark.parametrize(
    ("values", "name", "events", "offered"),
    [
        (["alive", "dead", "lost"], "status", ("dead",), False),
        (["alive", "dead", "moved away"], "status", ("dead",), False),
        (["alive", "dead", "Dead"], "status", ("Dead", "dead"), False),
        ([1, 0, 2], "CNSR", ("0",), False),
        ([1, 2, 3], "status", FILL_IN, True),
        ([0, 1, 9], "status", FILL_IN, True),
        ([0, 1, 2], "cens", FILL_IN, True),
        (["in remission", "dead", "lost"], "status", FILL_IN, True),
    ],
    ids=range(8),
)
def test_other_statuses_get_events(tmp_path, pbc, values, name, events, offered):
    data = guessed(tmp_path, recoded(pbc, values, name)).data
    assert (data.events, data.causes, "\n  # causes: {" in text_of(tmp_path)) == (events, None, offered)


def test_the_status_with_causes_is_preferred_to_its_pooled_form(tmp_path, pbc):
    frame = recoded(pbc, [0, 1, 1]).drop(columns="drug").assign(status2=recoded(pbc, [0, 1, 2]).status)
    frame = frame.assign(tx=(frame.status2 == 2).astype(int), status2=frame.status2.mask(frame.id == 1, 0))
    config = guessed(tmp_path, frame)
    assert (config.data.status, config.data.causes, config.model.survival) == ("status2", NUMBERED, "~ sex + age")
    assert "cause2 are those with 1 in tx." in text_of(tmp_path)
    assert "status2 censors 1 subject with an event in status." in text_of(tmp_path)


def test_a_status_for_one_cause_is_kept_and_the_other_offered(tmp_path, pbc):
    data = guessed(tmp_path, recoded(pbc, [0, 1, 0], "death").assign(status=pbc.status)).data
    assert (data.status, data.events) == ("death", ("1",))
    assert "transplant: [transplant]}  # in place of `events`, with status: status" in text_of(tmp_path)


def test_causes_are_guessed_in_intervals(tmp_path, pbc):
    stop = pbc.groupby("id").time.shift(-1)
    frame = recoded(pbc, [0, 1, 2]).assign(stop=stop.fillna(pbc.years)).rename(columns={"time": "start"})
    frame = frame.assign(status=frame.status * stop.isna()).drop(columns="years")
    config = guessed(tmp_path, frame.assign(grafted=(frame.status == 2).astype(int)))
    assert np.bincount(cohort_of(config).cause).tolist() == [143, 140, 29]
    assert "# time_varying: [albumin, protime]" in text_of(tmp_path)
