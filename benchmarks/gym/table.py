"""The command and its table."""

import json
import pathlib
import statistics

import jax

from ..report import header, row
from . import rivals
from .runs import MIN_ESS, Limits, Outcome, infer
from .targets import TARGETS

METHODS = {"infer": "`infer`", "nuts": "NUTS", "nutpie": "nutpie, low rank", "mams": "MAMS, low rank"}

# By target, method and key.
Outcomes = dict[tuple[str, str, int], Outcome]


def load(path: str) -> Outcomes:
    records = json.loads(pathlib.Path(path).read_text("utf-8"))
    return {(each.pop("target"), each.pop("method"), each.pop("key")): Outcome(**each) for each in records}


def save(path: str, outcomes: Outcomes) -> None:
    records = [
        json.dumps({"target": target, "method": method, "key": key, **outcome._asdict()})
        for (target, method, key), outcome in outcomes.items()
    ]
    pathlib.Path(path).write_text("[\n" + ",\n".join(records) + "\n]\n", "utf-8")


def select(outcomes: Outcomes, name: str, method: str) -> dict[int, Outcome]:
    return {key: outcome for (*rest, key), outcome in outcomes.items() if rest == [name, method]}


def cost(runs: dict[int, Outcome]) -> float | None:
    counts = [run.gradients for run in runs.values() if run.gradients]
    return statistics.geometric_mean(counts) if counts else None


def all_right(runs: dict[int, Outcome]) -> bool:
    return {run.verdict for run in runs.values()} == {"right"}


def cell(runs: dict[int, Outcome]) -> str:
    """The gradients, with every verdict but "right"."""
    verdicts = [run.verdict for run in runs.values()]
    marks = [
        verdict if len(set(verdicts)) == 1 else f"{verdicts.count(verdict)} of {len(verdicts)} {verdict}"
        for verdict in sorted(set(verdicts) - {"right"})
    ]
    return ", ".join([f"{cost(runs):,.0f}", *marks] if cost(runs) else marks)


def print_target(name: str, unknowns: int, outcomes: Outcomes, saved: Outcomes | None) -> None:
    runs = {method: select(outcomes, name, method) for method in METHODS}
    ours = runs["infer"].values()
    verdicts = [run.verdict.replace("unfinished", "not ok") for run in ours]
    judged = [run for run in ours if run.mean_error is not None]
    costs = {method: cost(each) for method, each in runs.items() if all_right(each)}
    winner = min(costs, key=costs.__getitem__, default=None)
    row(
        name,
        f"{unknowns:,}",
        " / ".join(str(verdicts.count(verdict)) for verdict in ("right", "not ok", "wrong")),
        f"{max(run.mean_error for run in judged):.2f}" if judged else "",
        f"{max(run.sd_error for run in judged):.0%}" if judged else "",
        *map(cell, runs.values()),
        "none" if winner is None else METHODS[winner] if winner == "infer" else f"**{METHODS[winner]}**",
        *(() if saved is None else [cell(select(saved, name, "infer"))]),
    )


def print_ratios(names: list[str], outcomes: Outcomes, saved: Outcomes) -> None:
    others = {METHODS[method]: (outcomes, method) for method in rivals.SETTINGS}
    for label, (source, method) in (others | {"the saved `infer`": (saved, "infer")}).items():
        pairs = [(select(outcomes, name, "infer"), select(source, name, method)) for name in names]
        ratios = [
            cost(ours) / cost(theirs) for ours, theirs in pairs if all_right(ours) and all_right(theirs)
        ]
        if ratios:
            mean = statistics.geometric_mean(ratios)
            print(f"`infer` takes {mean:.2f} of the cost of {label} where both are right ({len(ratios)}).")


def main(*only: str) -> None:
    """It takes targets, methods, keys, `gradients=N`, `seconds=N`, `save=FILE`, `against=FILE` and `details`.

    A method that is not run is filled in from `against`, and `saved` in place of a method runs none.
    """
    options = {}
    for word in only:
        option, _, value = word.partition("=")
        if (option in ("save", "against") and value) or (option in Limits._fields and value.isdigit()):
            options[option] = value
        elif not (word in (*TARGETS, *METHODS, "details", "saved") or word.isdigit()):
            raise SystemExit(
                f"Cannot read {word!r}. {main.__doc__}\n"
                f"The methods: {', '.join(METHODS)}. The targets: {', '.join(TARGETS)}."
            )
    limits = Limits(**{name: int(options[name]) for name in Limits._fields if name in options})
    keys = list(dict.fromkeys(int(word) for word in only if word.isdigit())) or [0, 1, 2]
    names = [name for name in TARGETS if name in only] or list(TARGETS)
    methods = [method for method in METHODS if method in only] or ([] if "saved" in only else list(METHODS))
    saved = load(options["against"]) if "against" in options else {}
    outcomes = {run: each for run, each in saved.items() if not (run[0] in names and run[1] in methods)}
    earlier = saved if "infer" in methods and any(method == "infer" for _, method, _ in saved) else None

    print(f"Gradients to an ESS of {MIN_ESS}, warm-up included, as geometric means over the keys.\n")
    header(
        *("target", "unknowns", "right / not ok / wrong", "worst error of a mean (sd)", "of an sd"),
        *METHODS.values(),
        "winner",
        *(() if earlier is None else ["saved `infer`"]),
    )
    for name in names:
        target = TARGETS[name]()
        for method in methods:
            for key in keys:
                outcomes[name, method, key] = (
                    infer(target, key, limits)
                    if method == "infer"
                    else rivals.best(method, target, key, limits)
                )
                # After each run, so that an interrupt loses little.
                if "save" in options:
                    save(options["save"], outcomes)
        print_target(name, target.start.size, outcomes, earlier)
        jax.clear_caches()
    print()
    print_ratios(names, outcomes, earlier or {})
    print()
    for (name, method, key), run in sorted(outcomes.items()):
        if name in names and (run.cause or "details" in only):
            print(f"- {name}, {method}, key {key}: {run.verdict}.", *filter(None, [run.cause, run.details]))
