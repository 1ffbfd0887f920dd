"""The commands besides those that solve one SDP. Each imports only what it needs."""

import sys
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import sbgpu
from sbgpu.cli.console import Exit, answer, print_json
from sbgpu.errors import InputError


def _verify(options: Namespace) -> Exit:
    from sbgpu.cli.instance import check_origin, describe, input_path, load_problem
    from sbgpu.proof.verification import verify
    from sbgpu.storage.results import load_origin, load_result

    origin = load_origin(options.result)
    if origin is None:
        raise InputError(f"{options.result}: saved from Python, so it names no command: use sbgpu.verify")
    adjacent = origin.get("adjacent") is True and origin.keys() <= {"command", "adjacent", "encoding"}
    adjacent &= origin.get("command") == "fap"
    check_origin({key: origin[key] for key in origin if not (adjacent and key == "adjacent")}, options.result)
    result = load_result(options.result)
    if adjacent:
        from sbgpu.planning.relaxation import Relaxations

        scenario = sbgpu.planning.read_scenario(input_path(options.file), encoding=origin.get("encoding"))
    else:
        problem = load_problem(options.file, origin)
    try:
        if adjacent:
            _, problem = Relaxations(scenario).find(result)
        verification = verify(problem, result)
    except InputError as error:
        raise InputError(f"{options.result} against {options.file}: {error}") from None
    # The file chose the model, so the reader must see which one that was.
    if options.json:
        print_json(verification.to_dict() | {"problem": describe(origin)})
    else:
        answer(f"{'problem':<12} {describe(origin)} (n = {problem.n:,}, m = {problem.m:,})\n{verification}")
    return Exit.DONE if verification.valid else Exit.FAILED


def _generate(options: Namespace) -> Exit:
    from sbgpu import generate, io
    from sbgpu.io.cost259.scenarios import write_scenario
    from sbgpu.storage.files import check_writable

    kinds: dict[str, Callable[..., Any]] = {
        "cellular": generate.cellular_network,
        "scenario": generate.cellular_scenario,
        "random": generate.random_graph,
        "torus": generate.toroidal_graph,
        "sdp": generate.random_sdp,
    }
    arguments = {name: value for name, value in vars(options).items() if value is not None}
    del arguments["command"]
    kind, target = arguments.pop("kind"), arguments.pop("output", "-")
    if target != "-":
        check_writable(target)
    writers: dict[str, Callable[[Any, Any], None]] = {"sdp": io.write_sdpa, "scenario": write_scenario}
    write = writers.get(kind, io.write_graph)
    write(kinds[kind](**arguments), sys.stdout if target == "-" else target)
    return Exit.DONE


def _doctor(options: Namespace) -> Exit:
    from sbgpu.cli.display import showing_progress
    from sbgpu.doctor.report import format_report, report

    with showing_progress(False) as display:
        display.begin("checking")
        findings = report(options.threads)
    if options.json:
        print_json(findings)
    else:
        answer(format_report(findings))
    return Exit.DONE if findings["ok"] else Exit.FAILED


def _plan_or_score(options: Namespace) -> Exit:
    from sbgpu.cli import planning

    return (planning.plan if options.command == "plan" else planning.score)(options)


COMMANDS = {
    "plan": _plan_or_score,
    "score": _plan_or_score,
    "verify": _verify,
    "generate": _generate,
    "doctor": _doctor,
}
