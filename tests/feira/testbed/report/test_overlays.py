from feira.testbed.report.overlays import overlays
from feira.web.language import get_language
from tests.feira.testbed.report.runs import make_result


def test_runs_that_coincide_take_turns_in_dashes():
    runs = {"first": make_result(), "other": make_result(1), "same": make_result()}
    figure = dict(overlays(runs, get_language("en"))["period"])["Through the transformer"]
    first, other, same = (trace["line"] for trace in figure["data"])
    assert (first["dash"], other["dash"], same["dash"]) == ("solid", "solid", "6px,6px")
    assert first["width"] == same["width"]
