"""`jaxspec solve` and `jaxspec compare`, as a user runs them."""

import json
import re
import shlex
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
import scipy.stats

import jaxspec as js
from jaxspec.batching import layout, progress
from jaxspec.cli import running

# One link on two tones, where water-filling a budget of 5 gives (4, 1).
LINK = "link.npy --axes tone,tx,rx --noise 1 --budget 5"


def test_the_measured_wifi_file(run, shared_data):
    flags = "--axes batch,tx,rx,tone --noise 1 --budget 30 --method dual-b --out result.npz"
    out = run(f"solve '{shared_data}/wifi-3x3x30.mat' {flags}").out
    assert "3 users, 30 tones, 10 channels" in out and "371.32 bits" in out
    with np.load("result.npz") as result:
        assert result["power"].shape == (10, 30, 3) and result["format_version"] == 5
        assert result["sum_rate_bits"].mean() == pytest.approx(371.32, abs=0.005)
        np.testing.assert_allclose(result["rates_bits"].sum(1), result["sum_rate_bits"])
        assert not result["status"].any()
        assert json.loads(result["settings"].item())["method"] == "dual-b"


def test_the_summary_gives_the_snr(run, tmp_path):
    (tmp_path / "one.csv").write_text("tone,tx,rx,gain_db\n1,1,1,-120\n")
    out = run("solve one.csv --noise -114dBm --budget 23dBm --method iwfa").out
    assert "1 user, 1 tone, 1 channel" in out and "Direct SNR 17.0 dB" in out
    assert f"{np.log2(1 + 10**1.7):.3f} bits" in out


def test_a_mask_in_a_table_and_a_column_that_is_not_used(run, tmp_path):
    (tmp_path / "t.csv").write_text("tone,gain,mask,km\n1,1,5,2\n2,1,0,2\n")
    printed = run("solve t.csv --noise 0.1 --budget 1.5 --method iwfa --out r.csv")
    assert "Not used: km\n" in printed.out and "sum-rate 4.000 bits" in printed.out
    np.testing.assert_allclose(js.io.load_result("r.csv").power.ravel(), [1.5, 0])


def test_flags_settle_a_header_of_numbers(run, tmp_path):
    (tmp_path / "t.csv").write_text("33,34\n1.0,0.25\n0.5,0.25\n")
    command = "solve t.csv --axes batch,tone --noise 1 --budget 5 --channel 9"
    assert "pass --header or --no-header" in run(command, 1).err
    for flag, channels in (("--header", 2), ("--no-header", 3)):
        printed = run(f"{command} {flag}", 1)
        assert f"{channels} channels" in printed.out and "warning" not in printed.err


def test_mask_gap_weights_and_the_bound(run):
    flags = "--mask 3 --gap 2 --weights 10 --symbol-rate 1e6 --certify --out r.csv"
    out = run(f"solve {LINK} --method iwfa {flags}").out
    result, bits = js.io.load_result("r.csv"), np.log2((1 + 3 / 2) * (1 + 2 / 8))
    np.testing.assert_allclose(result.power, [[[3], [2]]])
    np.testing.assert_allclose(result.values["sum_rate_mbit_per_s"], bits)
    np.testing.assert_allclose(result.values["weighted_sum_rate_bits"], 10 * bits)
    assert 10 * bits <= (bound := result.values["upper_bound_bits"][0]) <= 10 * bits / 0.99
    assert f"Upper bound on the weighted optimum: {bound:.2f} Mbit/s" in out


def test_a_name_stays_text_in_the_summary_and_the_plot(run, tmp_path):
    name = r"[red]$\nosuch$.npy"
    (tmp_path / "link.npy").rename(tmp_path / name)
    command = f"solve {LINK.replace('link.npy', shlex.quote(name))} --method iwfa --plot p.svg"
    assert name in run(command).out
    assert name in (tmp_path / "p.svg").read_text()


def test_chunks_show_progress_and_give_the_answer_of_one_batch(run, monkeypatch):
    monkeypatch.setattr(layout, "FEW_BLOCKS", 10)  # One channel a chunk.
    monkeypatch.setattr(progress, "SECONDS_IN_A_LOG", 0.001)
    update = progress.Bar.update  # Each chunk must last long enough to be shown.
    monkeypatch.setattr(progress.Bar, "update", lambda *given: (time.sleep(0.02), update(*given)))
    gains = np.arange(1.0, 11.0).reshape(2, 5, 1, 1, 1) * np.ones((2, 1, 1))
    np.save("many.npy", gains)
    flags = "--axes batch,batch,tone,tx,rx --noise 1 --budget 2 --method iwfa --out r.mat"
    assert re.search(r"iwfa: .* \d+ of 10 channels", run(f"solve many.npy {flags}").err)
    result = js.io.load_result("r.mat")
    assert result.batch_shape == (2, 5)
    np.testing.assert_allclose(result.values["sum_rate_bits"], 2 * np.log2(np.arange(2, 12)))


def test_a_run_at_its_step_cap_says_so(run):
    printed = run("solve --scenario wireless --trials 8 --method iwfa --set max_steps=1")
    assert re.fullmatch("warning: iwfa on 8 of 8 channels: .*step cap.*\n", printed.err)


def test_the_table_of_compare(run):
    flags = "--trials 30 --users 2 --tones 3 --distance 0.05 --budget-db 5 --seed 3"
    out, err = run(f"compare {flags} --methods iwfa,local-a")
    problem = js.scenarios.wireless(jax.random.key(3), 30, 2, 3, 0.05, 5)
    bits = {m: np.asarray(js.solve(problem, m).sum_rate) / np.log(2) for m in ("iwfa", "local-a")}
    for name, own in bits.items():
        mean, margin, best = re.search(rf"{name} +(\S+) +\+/-(\S+) +(\S+)%", out).groups()
        high = scipy.stats.ttest_1samp(own, 0).confidence_interval().high
        assert (mean, margin) == (f"{own.mean():.2f}", f"{high - own.mean():.2f}")
        assert f"ready: {name} {mean} bits" in err
        wins = own >= np.maximum(*bits.values()) - 1e-6
        assert float(best) == pytest.approx(100 * wins.mean(), abs=0.05)


def test_dsl_needs_no_file(run):
    out = run("compare --scenario dsl --lines 0-3 --gauge 24 --budget 1W --methods iwfa").out
    # This budget fills the mask on every tone.
    snr = js.scenarios.cable_gain(np.arange(32, 256) * 4312.5, 3, 24) * 10 ** (14 - 3.65 - 1.28)
    assert "Mbit/s" in out
    assert float(re.search(r"iwfa +(\S+)", out)[1]) == pytest.approx(
        np.log2(1 + snr).sum() * 4000 / 1e6, abs=0.005
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.npy", "absent.npy: No such file"),
        ("", "name a file"),
        (".", "folder"),
        ("link.npy --noise 1 --budget 1", "--axes tone,tx,rx"),
        ("link.npy --axes tone,tx,rx", "--noise and --budget"),
        (f"{LINK} --budget 23dBm", "ambiguous"),
        (f"{LINK} --method dualb", "did you mean"),
        (f"{LINK} --set speed=9", "SETTING=VALUE"),
        (f"{LINK} --set tol=small", "does not suit"),
        (f"{LINK} --set max_steps=0.5", "max_steps"),
        (f"{LINK} --plot absent/p.png", "folder does not exist"),
        (f"{LINK} --plot p.docx", ".png"),
        (f"{LINK} --out r.txt", ".npz"),
        (f"{LINK} --channel 1", "from 0 to 0"),
        (f"{LINK} --certify --rel-gap 1", "between 0 and 1"),
        (f"{LINK} --rel-gap 0.1", "--certify"),
        (f"{LINK} --users 3", "--users does not apply to a file"),
        ("old.npz", "is the file of channels"),
        ("--scenario dsl --budget 20", "ambiguous"),
        ("--scenario dsl --lines 5", "--lines"),
        ("--scenario dsl --lines 0-5000", "kilometres"),
        ("--scenario wireless --trials 0", "trials is 0"),
        ("--scenario wireless --trials 100000000", "jaxspec sweep"),
        ("--scenario wireless --seed -1", "--seed"),
        ("--scenario cable", "wireless, dsl"),
        ("--trials many", "jaxspec solve --help"),
        ("--colour", "--colour"),
    ],
)
def test_an_error_is_one_line_and_costs_nothing(run, tmp_path, monkeypatch, arguments, message):
    monkeypatch.setattr(running, "watched", lambda *_: pytest.fail("the work began"))
    (tmp_path / "old.npz").write_text("old")
    status = 2 if arguments.startswith(("--trials", "--colour")) else 1
    error = run(f"solve --method iwfa --out old.npz {arguments}", status).err
    assert error.startswith("error: ") and error.count("\n") == 1
    assert message in error and "unexpected" not in error
    assert (tmp_path / "old.npz").read_text() == "old"
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("arguments", ["--version", "solve --help", ""])
def test_help_does_not_wait_for_jax(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "jaxspec", *arguments.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "jaxspec" in done.stdout and "typer" in imported and "jax" not in imported


def test_the_fixed_steps_of_fp_get_no_warning(run):
    printed = run("solve --scenario wireless --trials 2 --method fp --set max_steps=1")
    assert "warning" not in printed.err
