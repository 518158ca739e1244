"""TensorBoard as a callback in Python."""

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import coevolve_torch as ct
from coevolve_torch.reporting.tensorboard import TensorBoard

PAPER = {"model": "paper", "retweet_decay": 1.0, "follow_decay": 1.0, "prior": 1}


@pytest.fixture
def trace(small):
    return small[1].window(end=15)


def curves(folder):
    log = EventAccumulator(str(folder)).Reload()
    return {tag: [point.value for point in log.Scalars(tag)] for tag in log.Tags()["scalars"]}


def test_the_curves_are_there_when_the_fit_returns(trace, tmp_path):
    board = TensorBoard(tmp_path / "a")
    result = ct.fit(trace, callback=board, **PAPER)
    steps = [step.log_likelihood for step in result.history if step.process == "follow"]
    assert curves(tmp_path / "a")["log_likelihood/follow"] == pytest.approx(steps)


def test_it_serves_evaluate_and_the_neural_model(trace, tmp_path):
    ct.evaluate(trace, baselines=False, callback=TensorBoard(tmp_path / "a"), **PAPER)
    assert "gap/retweet" in curves(tmp_path / "a")
    ct.fit(trace, "neural", max_steps=1, callback=TensorBoard(tmp_path / "b"))
    assert any("validation" in tag for tag in curves(tmp_path / "b"))


def test_a_fit_replaces_the_last_one_unless_it_resumes(trace, tmp_path):
    options = {"solver": "mm", "tol": 1e-12, **PAPER, "model": "rich"}
    ct.fit(trace, callback=TensorBoard(tmp_path), max_steps=9, **options)
    options["checkpoint"] = tmp_path / "saved"
    ct.fit(trace, callback=TensorBoard(tmp_path), max_steps=2, **options)
    assert len(curves(tmp_path)["log_likelihood/follow"]) == 3
    ct.fit(trace, callback=TensorBoard(tmp_path, resume=True), max_steps=4, **options)
    assert len(curves(tmp_path)["log_likelihood/follow"]) == 5


def test_told_of_the_begin_and_the_end_it_adds_totals_and_weights(trace, tmp_path):
    board = TensorBoard(tmp_path)
    for traces in ([trace], [trace, trace]):
        board.begin(traces, in_epochs=False)
        result = ct.fit(traces, callback=board, **PAPER)
        board.end(result)
        per_event = result.log_likelihood["total"] / sum(result.event_counts.values())
        assert curves(tmp_path)["1_log_likelihood_per_event/all"][-1] == pytest.approx(per_event)
    assert "weights/eta" in EventAccumulator(str(tmp_path)).Reload().Tags()["histograms"]


def test_a_folder_that_cannot_be_written_costs_only_a_warning(trace, tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(ct.CoevolveWarning, match="log is incomplete"):
        assert ct.fit(trace, callback=TensorBoard(tmp_path / "file/a"), **PAPER).converged
    with pytest.raises(ct.CoevolveError, match="takes a folder"):
        TensorBoard(None)
