from onnx_musco.cli import tables, terminal
from onnx_musco.events import LONGEST_RUN, WHOLE_RUN


def test_a_column_with_nothing_in_it_is_left_out(capsys):
    tables._table(("Model", "Same class", "Lost"), [("a", "", ""), ("b", "", 0)])
    words = [word for word in capsys.readouterr().out.split() if word.isalnum()]
    assert words == ["Model", "Lost", "a", "b", "0"]


def test_a_logged_line_has_the_inner_activity_and_the_newest_estimate(monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(terminal.time, "monotonic", lambda: now[0])
    progress = terminal._Lines()
    progress(LONGEST_RUN, 0, 900)
    progress("Fitting layers", 0, 4)
    now[0] = 20
    for event in ((LONGEST_RUN, 20, 50), (WHOLE_RUN, 20, 50), ("Adding samples", 1, 2)):
        progress(*event)
    assert capsys.readouterr().err == (
        "Fitting layers: 0%, Running samples: 50%; the whole run has about 30 s left\n"
    )
