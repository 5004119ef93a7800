import copjm as api
from tests.study.small import study


def test_two_ways_of_writing_one_model_share_a_rank(tmp_path):
    """Where the marker's mean is constant, its value and its random part differ by a shift of the baseline."""
    api.simulate(study({"simulation.scenarios.late": None})).to_csv(file := tmp_path / "d.csv", index=False)
    config = {
        "data": {"file": str(file), "id": "id", "time": "time", "end": "end", "status": "status", "events": [1]},
        "model": {"longitudinal": "y ~ 1", "hazard": {"pieces": 1}},
        "candidates": {"RJM": {"family": "independence"}},
        "select": {"families": ["independence"], "pieces": [1, 2], "associations": ["random", "value"]},
    }
    assert api.select(config, tmp_path / "out", jobs=1).ranking["rank"].tolist() == [1, 1, 3, 3]
