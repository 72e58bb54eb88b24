"""Reads the config's graph of stages, its objectives and its constraints."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import partial
from graphlib import CycleError, TopologicalSorter
from typing import Any

from botorch_nested.cli.config.calls import FormulaCall
from botorch_nested.cli.config.document import check_keys, get, get_names
from botorch_nested.cli.config.variables import unread_variable_error
from botorch_nested.programs.errors import OptionError, did_you_mean, within
from botorch_nested.study.constraints.combined import Vocabulary
from botorch_nested.study.constraints.outputs import ANY_STAGE, Constraint
from botorch_nested.study.constraints.reading import read_constraints
from botorch_nested.study.space import Space

MODEL_KEYS = ("kernel", "trend", "noise", "transform")
_FAILURE_KEYS = ("timeout", "retries", "retry_wait", "fail_on")
PROCESS_KEYS = ("templates", "files", "env", *_FAILURE_KEYS)
_LINK_KEYS = ("inputs", "parents", "outputs")
_SIMULATOR_KEYS = (*_LINK_KEYS, *PROCESS_KEYS, *MODEL_KEYS)
KEYS = {
    "command": ("command", "stdin", "exit_codes", *_SIMULATOR_KEYS),
    "function": ("function", "cheap", *_SIMULATOR_KEYS),
    "cheap function": ("function", "cheap", "vectorized", *_LINK_KEYS),
    "misfit": ("misfit", "parents"),
}


@dataclass(frozen=True)
class Node:
    """A stage as the file states it. Its `kind` is in `KEYS`, or "formula"."""

    name: str
    kind: str
    inputs: list[str]
    parents: list[str]
    outputs: list[str]
    table: dict[str, Any]


class Graph:
    """The stages of a config.

    Args:
        document: The config.
        space: Its variables.

    Attributes:
        nodes: The stages by name, with parents first.
        owners: For each output, the stage that gives it.
    """

    def __init__(self, document: dict[str, Any], space: Space) -> None:
        if not (tables := get(document, "stages", dict)):
            raise OptionError("stages", "there are none. Add a table [stages.NAME].")
        self.space, self.nodes = space, {}
        self.owners: dict[str, str] = {}
        formulas = get(document, "formulas", dict, default={})
        for name in tables:
            with within("stages"):
                table = get(tables, name, dict)
            with within(f"stages.{name}"):
                self.nodes[name] = self._node(name, table, [*tables, *formulas])
        self._add_formulas(formulas)
        self.nodes = {name: self.nodes[name] for name in self._order()}
        read = {name for node in self.nodes.values() for name in node.inputs}
        if unread := [name for name in space.names if name not in read]:
            raise unread_variable_error(unread[0])

    @property
    def sinks(self) -> list[str]:
        """The stages without children."""
        fed = {parent for node in self.nodes.values() for parent in node.parents}
        return [name for name in self.nodes if name not in fed]

    def inherited(self, node: Node) -> list[str]:
        """Return the outputs of a stage's parents."""
        return [name for parent in node.parents for name in self.nodes[parent].outputs]

    def misfits_among(self, stages: list[str]) -> list[str]:
        """Return those of some stages that are misfits."""
        return [name for name in stages if self.nodes[name].kind == "misfit"]

    def objectives(self, document: dict[str, Any]) -> dict[str, bool]:
        """Return for each objective, in the file's order, whether larger is better."""
        objectives = {}
        for key in (key for key in document if key in ("minimize", "maximize")):
            if isinstance(document[key], bool):
                raise OptionError(key, f'name the output, as in {key} = "stress".')
            for name in get_names(document, key):
                if name not in self.owners:
                    fix = did_you_mean(name, self.owners)
                    raise OptionError(key, f"no stage has the output {name!r}. {fix}")
                if name in objectives:
                    raise OptionError(key, f"{name!r} cannot go both ways. Drop one.")
                objectives[name] = key == "maximize"
        misfits = self.misfits_among(self.sinks)
        if not objectives and document.get("goal") == "posterior" and misfits:
            return {misfits[-1]: False}
        if not objectives and document.get("goal") != "explore":
            raise OptionError(
                "minimize",
                f"it is missing. Name one of the outputs {list(self.owners)} under "
                "minimize or maximize, above the first [table].",
            )
        return objectives

    def constraints(self, document: dict[str, Any]) -> list[str | Constraint]:
        """Return input constraints as text, and output constraints with their stage."""
        constraints: list[str | Constraint] = []
        for text in get_names(document, "constraints"):
            with within("constraints"):
                found, _ = read_constraints([text], self.space, list(self.nodes))
                tie = partial(self._with_stage, text=text)
                constraints += [self.vocabulary.tied(c, tie) for c in found] or [text]
        return constraints

    @property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary(self.space, list(self.nodes))

    def _with_stage(self, constraint: Constraint, text: str) -> Constraint:
        name = re.sub(r"\[\d+\]$", "", str(constraint.index))
        stage = self.owners.get(name)
        if stage is None or constraint.stage not in (stage, ANY_STAGE):
            raise ValueError(
                f"{text!r} reads no variable and no output. "
                f"{did_you_mean(name, [*self.space.names, *self.owners])}"
            )
        index = 0 if self.nodes[stage].kind == "misfit" else constraint.index
        return replace(constraint, stage=stage, index=index)

    def _node(self, name: str, table: dict[str, Any], stages: list[str]) -> Node:
        kind = _kind(table)
        inputs, parents = get_names(table, "inputs"), get_names(table, "parents")
        others = [stage for stage in stages if stage != name]
        if unknown := [item for item in inputs if item not in self.space.names]:
            fix = did_you_mean(unknown[0], self.space.names)
            fix += " A stage gets its parents' outputs without listing them."
            raise OptionError("inputs", f"there is no variable {unknown[0]!r}. {fix}")
        if unknown := [item for item in parents if item not in others]:
            fix = did_you_mean(unknown[0], others)
            raise OptionError(
                "parents", f"there is no other stage {unknown[0]!r}. {fix}"
            )
        if not (inputs or parents):
            raise ValueError("it reads nothing. Give it inputs or parents.")
        outputs = [name] if kind == "misfit" else _outputs(table, kind)
        for output in outputs:
            if output in self.owners or output in self.space.names:
                other = self.owners.get(output)
                what = f"an output of stage {other!r}" if other else "a variable"
                raise OptionError(
                    "misfit" if kind == "misfit" else "outputs",
                    f"{output!r} is also {what}. Rename one; with label, an output "
                    "can be read from a line of another name.",
                )
            self.owners[output] = name
        return Node(name, kind, inputs, parents, outputs, table)

    def _add_formulas(self, formulas: dict[str, Any]) -> None:
        """Make each a cheap stage of its own name, which reads what it names."""
        for name in formulas:
            if name in (*self.nodes, *self.owners, *self.space.names):
                message = "a stage, an output or a variable has this name. Rename one."
                raise OptionError(f"formulas.{name}", message)
            self.owners[name] = name
        for name in formulas:
            with within("formulas"):
                text = get(formulas, name, str)
            with within(f"formulas.{name}"):
                formula = FormulaCall(text, self.space, self.owners)
            read = formula.reads
            inputs = [variable for variable in self.space.names if variable in read]
            sources = [stage for output, stage in self.owners.items() if output in read]
            parents = list(dict.fromkeys(sources))
            table = {"formula": formula}
            self.nodes[name] = Node(name, "formula", inputs, parents, [name], table)

    def _order(self) -> list[str]:
        """Keep the file's order wherever it is valid, since stages share files."""
        parents = {name: node.parents for name, node in self.nodes.items()}
        try:
            TopologicalSorter(parents).prepare()
        except CycleError as error:
            cycle = error.args[1]
            raise OptionError(
                f"stages.{cycle[0]}.parents",
                f"the stages form a cycle, {' -> '.join(cycle)}. Remove one link.",
            ) from None
        order: list[str] = []
        while waiting := [name for name in parents if name not in order]:
            order.append(next(n for n in waiting if set(parents[n]) <= set(order)))
        return order


def _kind(table: dict[str, Any]) -> str:
    check_keys(table, dict.fromkeys(key for keys in KEYS.values() for key in keys))
    kinds = [key for key in ("command", "function", "misfit") if key in table]
    if len(kinds) != 1:
        raise ValueError("give it exactly one of command, function and misfit.")
    is_cheap = kinds == ["function"] and get(table, "cheap", bool)
    kind = "cheap function" if is_cheap else kinds[0]
    if unfit := [key for key in table if key not in KEYS[kind]]:
        fix = f"Its keys are {list(KEYS[kind])}."
        raise OptionError(unfit[0], f"a {kind} stage has no use for it. {fix}")
    return kind


def _outputs(table: dict[str, Any], kind: str) -> list[str]:
    if kind == "command" and isinstance(table.get("outputs"), dict):
        outputs = list(table["outputs"])
    else:
        outputs = get_names(table, "outputs")
    if not outputs:
        raise OptionError("outputs", 'there are none. Name them, as in ["gap"].')
    return outputs
