"""`mlic check`."""

import argparse
import contextlib
import json
from collections.abc import Callable, Iterator
from typing import Any

from mlic_jax import progress
from mlic_jax.cli import common

Say = Callable[[str], None]


def add_commands(commands: Any) -> None:
    parser = common.add_command(
        commands, "check", check, "mlic check", "mlic check --json > report.json", "mlic check --speed --distributed"
    )
    parser.add_argument("--json", action="store_true", help="print a report for a program, or for a bug report")
    parser.add_argument("--speed", action="store_true", help="then time coding, and the full model's training step")
    common.add_host_options(parser)


def check(arguments: argparse.Namespace) -> int:
    """Check that this machine's devices code and train correctly."""
    common.check_host_options(arguments)
    with common.stdout_to_stderr() if arguments.json else contextlib.nullcontext():
        common.join_hosts(arguments)
        leads, report = _attempt(arguments)
    if arguments.json and leads:
        print(json.dumps(report, indent=1))
    return int(not report["ok"])


def _attempt(arguments: argparse.Namespace) -> tuple[bool, dict[str, Any]]:
    """Returns whether this is the process that prints, and the report."""
    import jax

    if trouble := common.device_trouble():
        advice = common.DEVICE_ADVICE
        progress.say(f"mlic: {trouble}; {advice}", error=True)
        failed = {"name": "start", "device": None, "ok": False, "differences": [trouble], "advice": advice}
        return True, {"ok": False, "devices": [], "checks": [failed], "warnings": []}
    leads = jax.process_index() == 0
    return leads, _report(arguments.speed, lambda line: progress.say(line, error=arguments.json) if leads else None)


def _report(timing: bool, say: Say) -> dict[str, Any]:
    from mlic_jax.check import machine, suite
    from mlic_jax.runtime import hosts

    say(f"checking {hosts.describe()}")
    warnings, outcomes = suite.from_every_host(machine.warnings({d.platform for d in machine.kinds()})), []
    for warning in warnings:
        say(f"warning: {warning}")
    speed: dict[str, Any] = {}
    with suite.afresh():
        for each in (*suite.checks(), *(suite.timings(speed) if timing else ())):
            with progress.saying(each.name):
                outcomes.append(outcome := suite.outcome(each))
            say(f"{'ok    ' if outcome['ok'] else 'FAILED'}  {outcome['device']}  {outcome['name']}")
            for line in () if outcome["ok"] else (*outcome["differences"], f"try: {outcome['advice']}"):
                say(f"        {line}")
    for line in _speed_lines(speed):
        say(line)
    failed = sum(not outcome["ok"] for outcome in outcomes)
    say(f"{failed} of {len(outcomes)} checks failed" if failed else f"all {len(outcomes)} checks passed")
    report = {"ok": not failed, "devices": machine.devices(), "checks": outcomes, "warnings": warnings}
    return report | machine.software() | ({"speed": speed} if timing else {})


def _speed_lines(speed: dict[str, Any]) -> Iterator[str]:
    if coding := speed.get("coding"):
        times = f"{_round(coding['encode_seconds'])} s to encode, {_round(coding['decode_seconds'])} s to decode"
        yield f"the embedded model, compiled, on {coding['width']}×{coding['height']} pixels: {times}"
    if training := speed.get("training"):
        for stage in training["stages"]:
            timed, wanted = stage["timed"], f"{training['batch']} crops of {stage['crop']}"
            line = f"the full model's step on {wanted}: {_round(stage['step_seconds'])} s"
            scaled = f", scaled from {_round(timed['seconds'])} s on {timed['batch']} of {timed['crop']}"
            split = f", in {timed['accumulate']} parts" if timed["accumulate"] > 1 else ""
            yield line + scaled * (timed["seconds"] != stage["step_seconds"]) + split
        yield f"the paper's recipe would take about {_round(training['days'])} days"


def _round(value: float) -> str:
    """Rounds to three figures, with no exponent."""
    return f"{float(f'{value:.3g}'):,.12g}"
