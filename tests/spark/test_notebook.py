import pytest

import spark_topk

ATTACK = "<img src=x onerror=alert(1)>"


@pytest.fixture
def shell(spark, monkeypatch):
    """An IPython shell that passes for a notebook's, and keeps the HTML that it is shown."""
    interactive = pytest.importorskip("IPython.core.interactiveshell").InteractiveShell
    shell = interactive.instance(user_ns={"spark": spark})
    shell.kernel, shell.shown = None, []
    shell.display_formatter.active_types = shell.display_formatter.format_types
    monkeypatch.setattr(
        shell.display_pub, "publish", lambda data, **_: shell.shown.append(data["text/html"])
    )
    yield shell
    interactive.clear_instance()


def test_an_index_and_a_result_show_as_text_and_as_escaped_html(spark, tmp_path):
    table = spark.createDataFrame([(1, ATTACK), (2, None)], ["n", ATTACK])
    index = spark_topk.build_index(table, tmp_path / "<b>")
    result = index.top_k("n", 5)
    assert ATTACK in repr(index)
    assert "2 of 2 (100.0%)" in repr(result)
    for markup, mentions in [(index._repr_html_(), 2), (result._repr_html_(), 2)]:
        assert "<img" not in markup
        assert markup.count("&lt;img") == mentions
    assert "&lt;b&gt;" in index._repr_html_()


def test_the_plot_draws_the_history(index):
    pytest.importorskip("matplotlib")
    result = index.top_k("x", 5, max_rows=64)
    line = result.plot().axes[0].lines[0]
    assert (
        line.get_xydata().tolist() == result.history[["rows_scored", "sum_top_k"]].values.tolist()
    )


def test_the_magic_shows_the_running_result_and_keeps_the_rows(shell, index):
    index.register("cars")
    shell.run_line_magic("load_ext", "spark_topk")
    query = "SELECT id, x FROM cars ORDER BY x DESC LIMIT 3"
    shell.run_cell_magic("topk", "best max_rows=96 strategy=uniform", query)
    first, second, cleared, final = shell.shown
    assert ("32 of 3,000" in first, "64 of 3,000" in second, cleared) == (True, True, "")
    assert f"<td>{shell.user_ns['best'].first().id}</td>" in final
