import pytest

from copjm.config import limits, load_config


@pytest.mark.parametrize(
    ("old", "template", "limit"),
    [
        ("basis: 4", "basis: {}", limits.BASIS),
        ("pieces: 1", "pieces: {}", limits.HAZARD_PIECES),
        ("model:", "fit:\n  nodes: {}\nmodel:", limits.NODES),
        ("subjects: 200", "subjects: {}", limits.SUBJECTS),
        ("replicates: 500", "replicates: {}", limits.REPLICATES),
        ("df: 4", "df: {}", limits.DF),
    ],
)
def test_a_limit_is_allowed_and_one_more_is_not(example, refusal, old, template, limit):
    load_config(example("study", {old: template.format(limit)}))
    assert f"must be at most {limit:,}, not {limit + 1:,}." in refusal(
        example("study", {old: template.format(limit + 1)})
    )


def test_visits_are_counted_without_listing_them(example, refusal):
    assert "limit of 10,000 visits" in refusal(example("study", {"every: 0.5": "every: 1e-300"}))


def test_measurements(example, refusal):
    edits = {"subjects: 200": "subjects: 1e6", "until: 10": "until: 100"}
    assert "201,000,000 measurements" in refusal(example("study", edits))


def test_file_size(write, refusal):
    assert "limit of 500,000 bytes" in refusal(write("#" * (limits.FILE_BYTES + 1)))


def test_aliases_are_counted_without_writing_them_out(write, refusal):
    lines = ["a0: &a0 [x]", *(f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 10)}]" for n in range(12))]
    assert "with its aliases written out" in refusal(write("\n".join(lines)))


def test_an_alias_inside_itself(write, refusal):
    assert "needs a complete &a above it" in refusal(write("model: &a [*a]"))


def test_depth(write, refusal):
    assert "nested deeper" in refusal(write("model: " + "[" * 100 + "]" * 100))


def test_number_of_files(write, refusal):
    paths = [write(f"extends: {number + 1}.yaml", f"{number}.yaml") for number in range(limits.FILES + 1)]
    assert "at most 50 files" in refusal(paths[0])
