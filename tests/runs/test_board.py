from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchsej.inference.methods.learner import Progress
from torchsej.runs.board import Board


def test_a_long_run_is_thinned_but_keeps_its_last_day_and_every_day_with_moves(tmp_path):
    moved = [1001, 1002, 1003, 4000]
    with Board(tmp_path, []) as board:
        for step in range(1, 8002):
            board.write(
                Progress(
                    "learning", step, 8001, {"ess": 1.0} | ({"acceptance": 0.2} if step in moved else {})
                )
            )
    events = EventAccumulator(str(tmp_path), size_guidance={"scalars": 0}).Reload()
    assert [event.step for event in events.Scalars("acceptance")] == moved
    assert 125 < len(events.Scalars("ess")) <= 250 and events.Scalars("ess")[-1].step == 8001
