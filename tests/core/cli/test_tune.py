import json

from gpusa import Settings, schedule
from gpusa.search import synthetic


def test_sweeps_saves_and_plots(command, model, tmp_path):
    path, plot = tmp_path / "settings.json", tmp_path / "chains.png"
    status, out, _ = command(
        "tune",
        40,
        "--max-batch",
        4,
        "--budget-ms",
        2,
        "--chains",
        "1,4",
        "--seeds",
        2,
        "--out",
        path,
        "--plot",
        plot,
        "--json",
    )
    result = json.loads(out)
    shapes = [
        (row["chains"], row["temperatures"], row["exchange_steps"]) for row in result["results"]
    ]
    assert status == 0 and shapes == [(1, 1, None), (4, 1, None), (4, 4, 2000), (4, 4, 20000)]
    assert all(row["g_min"] <= row["g"] <= result["best"]["g"] for row in result["results"])
    assert Settings.load(path).chains == result["best"]["chains"] and plot.stat().st_size

    queue = synthetic.queue(300, 4)
    by_file, by_value = (
        schedule(queue, model, 4, steps=900, settings=s) for s in (path, Settings.load(path))
    )
    assert by_file.batches() == by_value.batches()
    assert command("simulate", "--requests", 30, "--settings", path)[0] == 0


def test_an_empty_grid_is_refused(command, tmp_path):
    status, _, err = command(
        "tune", 9, "--max-batch", 2, "--chains", 2, "--temperatures", 4, "--out", tmp_path / "s"
    )
    assert status == 2 and "above every --chains" in err
