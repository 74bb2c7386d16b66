import json
import runpy
import subprocess
import sys

import pytest

import uqdesign as uq
from uqdesign.cli import main

STUDY = """
import pyomo.environ as pyo, uqdesign as uq
print("building")
m = pyo.ConcreteModel()
m.p = pyo.Param(initialize=0, mutable=True)
m.d = pyo.Var()
m.y = pyo.Expression(expr=m.d + m.p)
m.cost = pyo.Objective(expr=m.d)
problem = uq.Problem(m, uq.Uncertainty({"p": uq.Normal(0, 1)}), ["d"],
                     [uq.MinQuantile("y", 0.05, 0, z=2)])
rule, samples, seed = uq.ProductGauss(4), 5000, 3
"""


def test_the_reactor_misses_its_limit(capsys):
    assert main(["run", "reactor", "--strict", "--verbose"]) == 1
    printed = " ".join(capsys.readouterr().out.split())
    assert "FAILED" in printed and "P(xA < 0.9) is 0.05" in printed and "0.0562" in printed
    assert "What drives xA: " in printed and "T0 + Tw1: correlated" in printed
    assert main(["run", "reactor", "--samples", "200"]) == 0


def test_the_first_command_leads_with_its_answer_in_fifty_lines(capsys):
    assert main(["run", "reactor", "--calibrate"]) == 0
    printed = capsys.readouterr()
    lines = printed.out.splitlines()
    assert len(lines) <= 50 and lines[0].startswith("PASSED") and "Reactor volume" in lines[3]
    assert "Before calibration" in printed.out and "\r" not in printed.err


def test_separation_as_json(capsys):
    assert main(["run", "separation", "--json", "--strict", "--samples", "5000"]) == 0
    found = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert found["solution"]["objective"] == pytest.approx(1522.96, abs=0.01)
    assert found["validation"]["passed"] is True
    assert found["drivers"]["y2"]["kB"]["total"] > 0.5 > found["drivers"]["y2"]["CF"]["total"]


def test_a_users_own_file(tmp_path, capsys):
    (tmp_path / "study.py").write_text(STUDY)
    assert main(["run", str(tmp_path / "study.py"), "--json", "--strict"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["solution"]["design"] == pytest.approx({"d": 2})
    assert found["solution"]["points"] == 4
    assert (found["validation"]["samples"], found["validation"]["seed"]) == (5000, 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "There is no file"),
        ("x = 1", "does not define `problem`"),
        ("problem = 3", "problem must be a Problem"),
        ("\n1 / 0", "line 2, raised ZeroDivisionError"),
        ("def", "raised SyntaxError"),
        (STUDY.replace('["d"]', '["dd"]'), "Did you mean 'd'"),
    ],
)
def test_errors_are_one_message(tmp_path, capsys, text, message):
    if text is not None:
        (tmp_path / "study.py").write_text(text)
    assert main(["run", str(tmp_path / "study.py")]) == 2
    assert message in capsys.readouterr().err


def loaded_by(script):
    report = "import sys; print(*sys.modules, file=sys.stderr)"
    done = subprocess.run(
        [sys.executable, "-c", f"{script}\n{report}"], capture_output=True, text=True, check=True
    )
    return set(done.stderr.split())


def test_help_loads_nothing_heavy():
    script = "from uqdesign.cli import main\ntry: main(['--help'])\nexcept SystemExit: pass"
    assert not loaded_by(script) & {"numpy", "pandas", "scipy", "pyomo", "casadi"}


def test_a_call_loads_only_what_it_needs():
    script = """
import uqdesign as uq
uq.SC51().points(uq.Uncertainty(dict.fromkeys("abc", uq.Normal(0, 1))))
"""
    assert not loaded_by(script) & {"pyomo", "casadi", "chaospy", "scipy.stats"}
    script = """
import uqdesign as uq
from uqdesign.examples import reactor
uq.validate(uq.solve(reactor.problem, reactor.rule), samples=99)
"""
    assert not loaded_by(script) & {"chaospy", "matplotlib", "sklearn", "SALib", "distributed"}


def test_calibrate_shows_the_miss_and_saves_the_design_that_passes(tmp_path, capsys):
    (study := tmp_path / "study.py").write_text(STUDY.replace("z=2", "z=1"))
    command = ["run", str(study), "--strict", "--save", str(saved := tmp_path / "a.json")]
    problem = runpy.run_path(str(study))["problem"]
    assert main(command) == 1 and uq.load(saved, problem).design["d"] == pytest.approx(1)
    capsys.readouterr()
    assert main([*command, "--calibrate", "--verbose"]) == 0
    printed = capsys.readouterr().out
    assert printed.index("FAILED") < printed.index("PASSED") < printed.index("design passes")
    assert main([*command, "--calibrate", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert 1.645 < found["solution"]["design"]["d"] == uq.load(saved, problem).design["d"] < 1.9
    assert found["calibration"][0]["objective"] == pytest.approx(1)


@pytest.mark.parametrize("files", [["--save", "no/a"], ["--save", "a", "--report", "a"]])
def test_files_are_checked_before_the_work(files, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["run", "reactor", *files]) == 2 and not capsys.readouterr().out


def test_a_closed_pipe_ends_it_quietly(tmp_path):
    (tmp_path / "study.py").write_text(STUDY)
    command = [sys.executable, "-m", "uqdesign", "run", str(tmp_path / "study.py")]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert b"Error" not in process.stderr.read() and process.wait() == 141
