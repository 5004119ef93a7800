import pytest

STUDY_MISTAKES = [
    ("replicates:", "replicats:", "line 10, simulation.replicats", "Did you mean 'replicates'?"),
    ("candidates:", "Candidates:", "line 35, Candidates", "Did you mean 'candidates'?"),
    ("model:", "extend: base.yaml\nmodel:", "line 2, extend", "Did you mean 'extends'?"),
    ("jitter", "jiter", "line 25, simulation.scenarios.visits21.visits.jiter", "Did you mean 'jitter'?"),
    ("basis: 6", "bases: 6", "line 38, candidates.GJM-6.tau.bases", "Did you mean 'basis'?"),
    ("hazard: 1", "hazard: {rate: [1]}", "line 22, simulation.truth.hazard.rate", "Did you mean 'rates'?"),
    ("family: frank", "family: Frank", "line 33, simulation.copulas.frank.family", "Did you mean 'frank'?"),
    ("[case1]", "[csae1]", "line 36, candidates.GJM-4.cases", "Did you mean 'case1'?"),
    ("basis: 4", "basis: 4, knots: quantiles", "line 36, candidates.GJM-4.tau.knots", "Did you mean 'quantile'?"),
    ("  censoring:", "    censoring:", "line 23, simulation.truth.censoring", "one level further out"),
    ("{pieces: 1}", "{pieces:1}", "line 6", "A space must follow the colon."),
    ("sigma: 2", "sigma: 2,5", "line 20", "Write a decimal point"),
    ("{tau: 0.5}", "{tau: 0,5}", "line 27", "write a decimal point"),
    ("sigma: 2", "sigma: 10:30", "line 20", "must be a number, not '10:30'."),
    ("sigma: 2", "sigma: no", "line 20", "must be a number, not 'no'."),
    ("sigma: 2", "sigma: nan", "line 20", "must be a finite number"),
    ("sigma: 2", "sigma: -2", "line 20", "must be above 0, not -2."),
    ("sigma: 2", "sigma:", "line 20", "has no value"),
    ("sigma: 2", "sigma: 2\n    sigma: 3", "line 21", "repeats the key on line 20."),
    ("    sigma: 2\n", "", "line 16, simulation.truth.sigma", "is missing."),
    ("subjects: 200", "subjects: 1.000", "line 11", "must be a whole number"),
    ("hazard: 1", "hazard: -1", "line 22, simulation.truth.hazard:", "must be above 0"),
    ("hazard: 1", "hazard: {cuts: [2], rates: [1]}", "line 22", "one more rate than cuts"),
    ("hazard: 1", "hazard: {cuts: [2], rates: [0, 0]}", "line 22, simulation.truth.hazard.rates", "a rate above 0"),
    ("hazard: 1", "hazard: {rate: 1}", "line 22, simulation.truth.hazard.shape", "is missing: it goes with rate."),
    ("hazard: 1", "hazard: {rates: [1], shape: 2}", "line 22", "mixes the keys of several forms (rates, shape)"),
    ("hazard: 1", "hazard: {spline: [1, 2, 3, 4, 5], end: 9}", "line 22", "take 1 interior knots, not 0"),
    ("hazard: 1", "hazard: {strata: x1, levels: {0: 1, 1: {rate: 1, shape: 2}}}", "line 22", "all have one form"),
    ("hazard: 1", "hazard: {strata: x1, levels: {0: 1, 1: {rats: [1]}}}", "line 22", "Did you mean 'rates'?"),
    ("gamma: -0.5", "gamma: {valeu: 1}", "line 21, simulation.truth.gamma.valeu", "Did you mean 'value'?"),
    ("gamma: -0.5", "gamma: [1, 2]", "line 21, simulation.truth.gamma", "such as {value: 0.8, slope: 2}"),
    (
        "  censoring:",
        "  entry: {uniform: [0, 11]}\n  censoring:",
        "line 23, simulation.entry",
        "before the study's end",
    ),
    ("  censoring:", "  entry: {uniform: [2, 1]}\n  censoring:", "line 23, simulation.entry", "[earliest, latest]"),
    ("jitter: 0.2}", "jitter: 0.2}, entry: {late: 0.5}", "line 25", "entry.uniform: is missing"),
    ("[-0.1, 0.2]", "[0.1, 0.2]", "line 19", "must be symmetric"),
    ("[-0.1, 0.2]", "[-0.1, 0.001]", "line 19", "must be positive definite"),
    ("x4: 0.5", "x4: 0.4", "line 15", "must sum to 1, not 0.9."),
    ("x1: {bern", "time: {bern", "line 13", "their own column 'time'"),
    ("jitter: 0.2", "jitter: 0.25", "line 25", "half the smallest gap"),
    ("{tau: 0.5}", "{tau: 1}", "line 27", "must be below 1"),
    ("-0.1], range: [0, 10.2]", "-0.1]", "line 28, simulation.cases.case2.range", "is missing"),
    ("t, df: 4}", "t}", "line 31, simulation.copulas.t4.df", "is missing"),
    ("basis: 4, range: [0, 10.2]", "basis: 4, range: [10.2, 0]", "line 36", "must increase"),
    ("basis: 6", "basis: 6, knots: [3]", "line 38", "take 2 interior knots, not 1."),
    ("basis: 4", "basis: 2, penalty: auto", "line 36", "at least 4"),
    ("independence}", "independence, tau: {basis: 4}}", "line 40", "has no tau"),
    ("RJM:", "EJM:", "line 40", "stands for the true model"),
    ("random: ~ time", "random: ~ time | id", "line 4, model.random", "with no grouping"),
    ("random: ~ time", "random: ~", "line 4", "a lone ~ is not a formula"),
    ('"cat[T.x3]": 0.5', "cat[T.x3]: 0.5", "line 17", "quote a name"),
    ("{pieces: 1}", "{pieces: 1", "line 6", "Close each bracket"),
    ("simulation:", "---\nsimulation:", "line 9", "a second document"),
]
PBC_MISTAKES = [
    ("events:", "event:", "line 8, data.event", "Did you mean 'events'?"),
    ("  file: ../data/pbc.csv\n", "", "line 2, data.file", "is missing."),
    ("../data/pbc.csv", r'"C:\temp\new.csv"', "line 3, data.file", "single quotes"),
    ("../data/pbc.csv", r'"C:\data\pbc.csv"', "line 3", "single quotes"),
    ("[apparent]", "[leave_one_out]", "line 27", "Did you mean 'leave-one-out'?"),
    ("[apparent]", "[{fold: 5}]", "line 27, prediction.validation.fold", "Did you mean 'folds'?"),
    ("[apparent]", "{fold: 5}", "line 27, prediction.validation.fold", "Did you mean 'folds'?"),
    ("[apparent]", "aparent", "line 27, prediction.validation:", "Did you mean 'apparent'?"),
    ("basis: 7, knots: quantile", "basis: 7, penalty: atuo", "line 21", "must be auto or a number, not"),
    ("  id: id", "  recorded_in: {years: dayz}", "line 4, data.recorded_in.years", "Choose from: time, end,"),
    ("window: 1", "window: 1\n  parameters: mean", "line 27", "applies to a study"),
    ("[1, 2, 3,", "[1, 2, 2,", "line 25", "more than once"),
    ("{pieces: 7}", "{pieces: 7, cuts: [2]}", "line 17", "not both"),
    ("{pieces: 7}", "7", "line 17", "must be a block with keys from form, pieces, knots, cuts"),
]


@pytest.mark.parametrize(
    ("stem", "old", "new", "place", "advice"),
    [*(("study", *row) for row in STUDY_MISTAKES), *(("pbc", *row) for row in PBC_MISTAKES)],
)
def test_one_mistake_gets_one_message_with_its_line(example, refusal, stem, old, new, place, advice):
    message = refusal(example(stem, {old: new}))
    assert message.startswith(f"{stem}.yaml, {place}")
    assert advice in message
    assert "\n" not in message


def test_all_problems_come_at_once(example, refusal):
    edits = {
        "independence": "independance",
        "seed:": "sede:",
        "gamma: -0.5": "gamma: 1\n    gamma: x",
        "x4: 0.5": "x4: 0.1",
    }
    heading, *problems = refusal(example("study", edits)).split("\n  ")
    assert heading == "The config has 5 problems:"
    assert [problem.split(", ")[1] for problem in problems] == ["line 22", "line 9", "line 15", "line 22", "line 41"]


@pytest.mark.parametrize("content", ["", "# only a comment\n", "id,time\n1,0\n", "- a\n- b\n", b"PK\x03\x04\x14\x00"])
def test_a_file_that_is_no_config(write, refusal, content):
    assert refusal(write(content)).startswith("top.yaml")


def test_a_missing_file_and_a_folder(tmp_path, refusal):
    assert "cannot read the config" in refusal(tmp_path / "absent.yaml")
    assert "cannot read the config" in refusal(tmp_path)
