"""The commands. Nothing here may import NumPy: help is instant, and `--threads` comes first."""

import argparse
from typing import Any, NoReturn

from sbgpu import __version__
from sbgpu.cli.reading_options import add_reading
from sbgpu.cli.solver_options import SETTINGS, add_setting

_EXAMPLES = """\
sbgpu generate cellular 300 | sbgpu fap -
sbgpu fap network.dat --time-limit 600 --output result.npz --solution plan.csv
sbgpu verify network.dat result.npz
sbgpu plan city.scen --time-limit 600 --solution plan.ass
sbgpu COMMAND --help"""

# Per command: what it computes, its own options, and examples.
_SOLVING = {
    "fap": (
        "a lower bound on co-channel interference in frequency assignment",
        "-k --pairs --adjacent --round --solution",
        "sbgpu fap network.dat --time-limit 600 --checkpoint run.npz\n"
        "sbgpu fap cells.csv -k 40 --duplicates sum --solution plan.csv\n"
        "sbgpu fap city.scen --adjacent --output result.npz",
    ),
    "maxcut": (
        "an upper bound on the weight of a cut",
        "--cuts --exact --round --solution",
        "sbgpu maxcut graph.txt --tol 1e-6\nsbgpu maxcut graph.txt --cuts --round --time-limit 60",
    ),
    "kcut": (
        "an upper bound on the weight between k parts",
        "-k --pairs --round --solution",
        "sbgpu kcut graph.txt -k 3 --round",
    ),
    "bisect": (
        "a lower bound on the cut between two halves",
        "--cuts --round --solution",
        "sbgpu bisect mesh.graph --solution halves.csv",
    ),
    "theta": (
        "the Lovasz theta number: an upper bound on a stable set",
        "--complement --weighted --schrijver",
        "sbgpu theta graph.col\nsbgpu theta graph.clq --complement",
    ),
    "qubo": (
        "a bound on the minimum, or the maximum, of x^T Q x over 0/1 vectors",
        "--cuts --exact --round --solution",
        "sbgpu qubo matrix.txt --exact --solution x.csv",
    ),
    "solve": (
        "a bound on an SDP in an SDPA sparse file (max) or a SeDuMi file (min)",
        "",
        "sbgpu solve problem.dat-s\nsbgpu solve problem.mat --trace-bound 1000 --json",
    ),
}
_MODEL_OPTIONS: dict[str, dict[str, Any]] = {
    "-k": {"type": int, "help": "the number of channels or parts (fap: by default the file's)"},
    "--pairs": {
        "choices": ("edges", "all", "lazy"),
        "help": "where X_ij >= -1/(k-1) holds: on the edges (default), or on all pairs, listed or separated",
    },
    "--adjacent": {
        "action": "store_true",
        "help": "count a COST 259 scenario's adjacent channels too (on all pairs, if time allows)",
    },
    "--cuts": {"action": "store_true", "help": "tighten the bound with triangle and odd-cycle inequalities"},
    "--exact": {"action": "store_true", "help": "find and prove the discrete optimum by branch and cut"},
    "--round": {
        "action": "store_true",
        "help": "also search for a discrete solution, in the same time limit",
    },
    "--solution": {"metavar": "PATH", "help": "write that solution as CSV (implies --round)"},
    "--complement": {"action": "store_true", "help": "use the complement, which bounds a clique"},
    "--weighted": {"action": "store_true", "help": "use the file's node weights"},
    "--schrijver": {"action": "store_true", "help": "add X >= 0, which is Schrijver's tighter bound"},
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"sbgpu: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="sbgpu",
        description="Bounds for very large sparse semidefinite programs, valid whenever the run stops.",
        epilog=_epilog(_EXAMPLES),
    )
    parser.add_argument("--version", action="version", version=f"sbgpu {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND", title="commands")
    for name, (summary, own, examples) in _SOLVING.items():
        _add_solving(_command(commands, name, summary, examples, "FILE [options]"), name, own.split())

    _add_planning(commands)

    summary = "prove a saved result's bound again, without the solver"
    verify = _command(commands, "verify", summary, "sbgpu verify network.dat result.npz")
    verify.add_argument("file", metavar="FILE", help="the instance")
    verify.add_argument("result", metavar="RESULT", help="a file from --output or --checkpoint")

    examples = (
        "sbgpu generate cellular 2000 -k 40 -o network.dat\nsbgpu generate torus 50 50 | sbgpu maxcut -"
    )
    _add_kinds(_command(commands, "generate", "write a seeded instance", examples))
    doctor = _command(commands, "doctor", "report which back ends work here, and why not", "sbgpu doctor")
    for tool in (verify, doctor):
        add_setting(tool, "threads")
        _add_json(tool)
    return parser


def _epilog(examples: str) -> str:
    return "examples:\n  " + examples.replace("\n", "\n  ")


def _command(commands: Any, name: str, summary: str, examples: str, usage: str | None = None) -> Any:
    description = f"{summary[0].upper()}{summary[1:]}."
    usage = usage and f"%(prog)s {usage}"
    return commands.add_parser(
        name, help=summary, description=description, epilog=_epilog(examples), usage=usage
    )


def _add_solving(parser: argparse.ArgumentParser, command: str, own: list[str]) -> None:
    parser.add_argument("file", metavar="FILE", help="the instance, perhaps compressed; - is standard input")
    parser.set_defaults(adjacent=False, cuts=False, exact=False, round=False, solution=None)
    model = parser.add_argument_group("problem")
    for flag in own:
        model.add_argument(flag, required=(command, flag) == ("kcut", "-k"), **_MODEL_OPTIONS[flag])

    solver = parser.add_argument_group("solver")
    for name in SETTINGS:
        add_setting(solver, name)
    solver.add_argument(
        "--distributed", action="store_true", help="share the solve among mpiexec's ranks, one to a card"
    )
    start = solver.add_mutually_exclusive_group()
    start.add_argument(
        "--resume", metavar="PATH", help="carry on from a checkpoint or result of this problem"
    )
    start.add_argument("--warm-start", metavar="RESULT", help="start from the result of a similar problem")

    output = parser.add_argument_group("output")
    _add_json(output)
    output.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    output.add_argument("-o", "--output", metavar="RESULT.npz", help="save the result, for sbgpu verify")
    output.add_argument("--checkpoint", metavar="PATH", help="keep a result file up to date during the run")
    output.add_argument("--plot", metavar="PICTURE", help="draw the convergence, as .png, .svg or .pdf")
    add_reading(parser.add_argument_group("reading"), command)


def _add_planning(commands: Any) -> None:
    summary = "a full frequency plan for a COST 259 scenario, and a lower bound to judge it by"
    examples = (
        "sbgpu plan city.scen --time-limit 600 --solution plan.ass\n"
        "sbgpu plan city.scen --start today.ass --solution better.csv --plot plan.png"
    )
    plan = _command(commands, "plan", summary, examples, "SCENARIO [options]")
    summary = "the interference of a full frequency plan, and the hard rules that it breaks"
    score = _command(commands, "score", summary, "sbgpu score city.scen plan.ass", "SCENARIO PLAN [options]")
    for parser in (plan, score):
        parser.add_argument("file", metavar="SCENARIO", help="perhaps compressed; - is standard input")
        parser.add_argument(
            "--encoding", metavar="NAME", help="of files that are not Unicode, such as cp1250"
        )
        _add_json(parser)
    score.add_argument(
        "plan", metavar="PLAN", help="an assignment file, or CSV with cell, carrier and channel"
    )

    plan.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    plan.add_argument("--start", metavar="PLAN", help="improve this plan, and keep its fixed carriers")
    plan.add_argument("--solution", metavar="PLAN", help="write the plan: an assignment file, or a .csv name")
    plan.add_argument("-o", "--output", metavar="RESULT.npz", help="save the bound, for sbgpu verify")
    plan.add_argument("--plot", metavar="PICTURE", help="draw the progress and a map, as .png, .svg or .pdf")
    plan.add_argument(
        "--time-limit", type=float, metavar="SECONDS", help="after the files are read (default 60)"
    )
    plan.add_argument(
        "--seed", type=int, metavar="N", help="of the random choices; the clock also steers the search"
    )
    add_setting(plan, "threads")
    bound = plan.add_argument_group("the bound")
    bound.add_argument(
        "--tol", type=float, help="the relative accuracy at which its solver stops (default 0.001)"
    )
    for name in ("abs_tol", "max_iter", "device", "certify"):
        add_setting(bound, name)


def _add_json(group: Any) -> None:
    group.add_argument("--json", action="store_true", help="print one JSON object")


def _add_kinds(parser: argparse.ArgumentParser) -> None:
    kinds = parser.add_subparsers(dest="kind", required=True, metavar="KIND", title="kinds")

    def kind(name: str, summary: str, example: str) -> Any:
        added = _command(kinds, name, summary, f"sbgpu generate {name} {example}")
        added.add_argument("--seed", type=int, metavar="N", help="the same seed gives the same instance")
        added.add_argument(
            "-o", "--output", metavar="FILE", help="instead of standard output; may end in .gz"
        )
        return added

    cellular = kind("cellular", "a GSM-like radio network, for fap", "2000 -k 40 -o network.dat")
    cellular.add_argument("nodes", type=int, metavar="NODES", help="the number of transceivers")
    cellular.add_argument("-k", type=int, help="the number of channels (default 24)")
    cellular.add_argument("--neighbours", type=int, metavar="N", help="that a cell hears (default 6 k)")

    scenario = kind("scenario", "such a network as a COST 259 scenario, for plan", "500 -k 30 -o city.scen")
    scenario.add_argument("carriers", type=int, metavar="CARRIERS", help="the number of transceivers")
    scenario.add_argument("-k", type=int, help="the number of channels (default 30)")

    random = kind("random", "a uniform random graph", "800 --density 0.06")
    random.add_argument("nodes", type=int, metavar="NODES", help="the number of nodes")
    random.add_argument("--edges", type=int, metavar="M", help="the number of edges (default 5 NODES)")
    random.add_argument("--density", type=float, metavar="D", help="or their share of all pairs")

    torus = kind("torus", "a grid that is closed in every direction", "8 8 8 --weights signed")
    torus.add_argument("shape", type=int, nargs="+", metavar="SIDE", help="the nodes along each direction")
    for graph in (random, torus):
        graph.add_argument("--weights", choices=("unit", "signed"), help="1 (default), or +1 and -1")

    sdp = kind("sdp", "a random sparse SDP in the SDPA format", "100 500 3 -o problem.dat-s")
    sdp.add_argument("n", type=int, metavar="N", help="the order of X")
    sdp.add_argument("m", type=int, metavar="M", help="the number of equations, besides one for the trace")
    sdp.add_argument("p", type=int, metavar="P", help="the order of each equation's submatrix")
