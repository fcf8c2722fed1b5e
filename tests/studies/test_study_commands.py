import io
from pathlib import Path

import pandas as pd
import pytest
import study_hooks
import yaml

import tsml
from tsml.cli import composing, main
from tsml.studies import sources


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_simulate_writes_a_studys_data(capsys):
    command = ["simulate", "design=chang_2", "design.units=10", "seed=3", "replication=2"]
    assert main(command) == 0
    printed = capsys.readouterr().out
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(printed)), tsml.Study("chang_2", units=10, seed=3).simulate(2)
    )
    assert main([*command, "out=data/panel.csv"]) == 0 and Path("data/panel.csv").read_text() == printed
    assert main(["simulate", "out=data/panel.csv"]) == 2 and "overwrite=true" in capsys.readouterr().err
    assert main(["simulate", "out=panel.dta"]) == 2
    assert main(["simulate", "-m", "seed=1,2", "design.units=3", "out=p.csv"]) == 0
    assert sorted(path.name for path in Path().glob("*.csv")) == ["p_seed=1.csv", "p_seed=2.csv"]


@pytest.mark.parametrize("name", ["chang_2", "chang_5_zero_start", "calzolari_2"])
def test_python_and_hydra_read_the_same_design(name):
    (config,) = composing.compose("study", composing.parse([f"design={name}"]))
    assert config["design"] == sources.load(name)


def test_a_sweep_of_draws(capsys):
    settings = ["design.units=40", "replications=1", "workers=1", "estimators=[default]", "batch=1"]
    assert main(["study", "-m", "design=chang_4", "simulator.draws=16,64", *settings]) == 0
    printed = capsys.readouterr().out
    assert "GHK, 16 draws" in printed and "GHK, 64 draws" in printed
    first, second = (pd.read_csv(path)["mean"] for path in Path("runs").glob("chang_4_*/summary.csv"))
    assert 0 < (first - second).abs().max() < 0.01


def test_own_file_takes_overrides_and_its_saved_config_resumes(capsys):
    Path("mine.yaml").write_text(yaml.safe_dump(study_hooks.design(log="log")))
    command = ["study", "design=mine.yaml", "replications=3", "workers=1", "out=out"]
    assert main([*command, "design.units=100", "progress=true"]) == 0
    assert "3 of 3 replications" in capsys.readouterr().err
    assert pd.read_csv("out/summary.csv")["mean_se"][0] == pytest.approx(0.2)
    assert main(["study", "--config", "out/config.yaml"]) == 0 and len(Path("log").read_text().splitlines()) == 3
    assert main(command) == 2 and "design.units is 100 there and 25 here" in capsys.readouterr().err


def test_an_estimator_that_always_fails_exits_with_3(capsys):
    design = study_hooks.design() | {"truth": {"mean": 50}, "estimators": {"f": {"_target_": "study_hooks.fussy"}}}
    Path("mine.yaml").write_text(yaml.safe_dump(design))
    assert main(["study", "design=mine.yaml", "replications=2", "workers=1"]) == 3
    assert "f failed in 2 of 2" in capsys.readouterr().out
