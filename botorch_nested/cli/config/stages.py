"""Turns each stage of the file into a stage of the loop, with its simulator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from botorch_nested.cli.config.calls import ByName, Pick
from botorch_nested.cli.config.data import DATA_KEYS, FILE_KEYS, read_data
from botorch_nested.cli.config.document import (
    NUMBER,
    PASSED_ON,
    check_keys,
    get,
    names,
    within,
)
from botorch_nested.cli.config.graph import PROCESS_KEYS, Graph, Node
from botorch_nested.graph import Stage
from botorch_nested.known import Cheap, Misfit
from botorch_nested.programs import functions
from botorch_nested.programs.attached import check_stage
from botorch_nested.programs.outputs import OptionError
from botorch_nested.programs.program import Program
from botorch_nested.programs.templates import literal
from botorch_nested.programs.text import choices


class Network:
    """The stages and simulators of a file.

    The loop optimises the last stage's first outputs. Where the objectives are not all
    in one last stage, a cheap one is added to collect them.

    Attributes:
        stages: For the loop, with parents first.
        programs: The simulator of each stage that is not cheap.
        orders: For a stage whose outputs are used by position, how they must begin.
    """

    def __init__(
        self,
        graph: Graph,
        objectives: Sequence[str],
        here: Path,
        folder: Path | None,
        is_local: bool,
    ) -> None:
        self.graph, self.objectives = graph, objectives
        self.here, self.folder, self.is_local = here, folder, is_local
        self.stages: list[Stage] = []
        self.programs: dict[str, Program] = {}
        self.orders: dict[str, Sequence[str]] = {}
        for node in graph.nodes.values():
            with within(f"stages.{node.name}"):
                self._add(node)
        sources = {*graph.ends, *(graph.owners[name] for name in objectives)}
        if len(sources) > 1:
            parents = [name for name in graph.nodes if name in sources]
            self._add_pick("objectives", objectives, parents, are_single=True)
        if not isinstance(self.stages[-1].function, Misfit):
            self.orders[self.stages[-1].name] = objectives

    def _add(self, node: Node) -> None:
        stage = Stage(
            node.name,
            self.graph.space.columns(node.inputs),
            node.parents,
            **{
                key: get(node.table, key, *(k for k in PASSED_ON[key] if k is not dict))
                for key in ("kernel", "trend", "noise", "transform")
                if key in node.table
            },
        )
        if node.kind == "misfit":
            with within("misfit"):
                stage = self._misfit(stage, node)
        elif node.kind == "cheap function":
            stage = replace(stage, function=self._cheap(stage, node))
        else:
            self.programs[node.name] = self._program(stage, node)
        self.stages.append(stage)

    def _single(self, node: Node) -> list[str]:
        return [name for name in self.objectives if name in node.outputs]

    def _program(self, stage: Stage, node: Node) -> Program:
        keys = (*PROCESS_KEYS, "stdin", "exit_codes")
        options = {key: node.table[key] for key in keys if key in node.table}
        if node.kind == "command":
            command, outputs = node.table["command"], self._readers(node)
        else:
            self._function(node)
            result = f"{node.name}.outputs.json"
            command = ["{{python}}", "-P", "-m", functions.__name__, "{{here}}"]
            command += [literal(node.table["function"].replace("{{here}}/", ""))]
            command += ["{{inputs}}", result, *map(literal, node.outputs)]
            outputs = {name: {"file": result} for name in node.outputs}
        single = self._single(node)
        if isinstance(stage.noise, list) and node.outputs[: len(single)] != single:
            raise OptionError(
                "noise", f"it goes by position, so list the outputs {single} first."
            )
        outputs = {name: outputs[name] for name in (*single, *outputs)}
        program = Program(
            command, outputs, here=self.here, folder=self.folder, **options
        )
        recipe = program._recipe
        recipe.single = single
        self._check_reach(node, program)
        stages, inherited = [*self.stages, stage], self.graph.inherited(node)
        check_stage(recipe, stage, stages, self.graph.space, inherited)
        recipe.check_files([p._recipe for p in self.programs.values()], self.is_local)
        return program

    def _check_reach(self, node: Node, program: Program) -> None:
        for key, template, field in program._recipe.fields:
            owner = self.graph.owners.get(field.name)
            if owner not in (None, node.name, *node.parents):
                raise OptionError(
                    key,
                    f"{template.place(field.line)} has {{{{{field.name}}}}}, an output "
                    f"of stage {owner!r}. Add that stage to parents.",
                )

    def _readers(self, node: Node) -> dict[str, Any]:
        """Return the options of each output, with any grid that a data file gives."""
        given = node.table["outputs"]
        if not isinstance(given, dict):
            return {name: {} for name in node.outputs}
        readers = dict(given)
        for name, options in given.items():
            if isinstance(options, dict) and isinstance(options.get("at"), dict):
                with within(f"outputs.{name}.at"):
                    at = read_data(options["at"], self.here).tolist()
                readers[name] = options | {"at": at}
        return readers

    def _function(self, node: Node) -> tuple[Callable[..., Any], list[str] | None]:
        """Load a stage's function, and return it with the names that it takes."""
        reference = get(node.table, "function", str).replace("{{here}}/", "")
        source, _, name = reference.rpartition(":")
        if not (source and name.isidentifier()):
            raise OptionError(
                "function",
                f'it is {reference!r}. Write "file.py:name" or "module:name".',
            )
        try:
            function = functions.load_function(reference, self.here)
            takes, needs = functions.parameters_of(function)
        except (Exception, SystemExit) as error:
            raise OptionError(
                "function",
                f"{reference!r} cannot be loaded: {type(error).__name__}: {error}",
            ) from None
        offered = [*node.inputs, *self.graph.inherited(node)]
        everywhere = [*self.graph.space.names, *self.graph.owners]
        # A default must not stand in for a value that the study has elsewhere.
        for wanted in (*needs, *(n for n in takes or () if n in everywhere)):
            if wanted not in offered or (takes is not None and wanted not in takes):
                raise OptionError(
                    "function",
                    f"{name} takes {wanted!r}, but it is called by name with the "
                    f"stage's inputs and its parents' outputs. "
                    + choices(wanted, offered),
                )
        earlier = {n for stage in self.stages for n in stage.inputs}
        for variable in node.inputs if takes is not None else ():
            is_passed_on = self.graph.space.names.index(variable) in earlier
            if variable not in (takes or ()) and not is_passed_on:
                raise OptionError(
                    "inputs", f"{name} has no argument {variable!r}. Add one to it."
                )
        return function, takes

    def _cheap(self, stage: Stage, node: Node) -> Cheap:
        function, takes = self._function(node)
        unnamed = self.graph.misfits_among(node.parents)
        single, space = self._single(node), self.graph.space
        call = ByName(function, takes, node.outputs, single, stage, unnamed, space)
        return Cheap(call, get(node.table, "vectorized", bool, default=False))

    def _misfit(self, stage: Stage, node: Node) -> Stage:
        if not isinstance(table := node.table["misfit"], dict):
            raise ValueError('write { file = "measured.csv", column = "force" }.')
        check_keys(table, (*DATA_KEYS, "sd", "of"))
        source = {key: value for key, value in table.items() if key in DATA_KEYS}
        target, sd = read_data(source, self.here), get(table, "sd", *NUMBER, str, dict)
        if isinstance(sd, str | dict):
            file = {key: value for key, value in table.items() if key in FILE_KEYS}
            way = "json" if "json" in table else "column"
            with within("sd"):
                sd = read_data(
                    file | (sd if isinstance(sd, dict) else {way: sd}), self.here
                )
        misfit = Misfit(target, 1.0 if sd is None else sd)
        offered = self.graph.inherited(node)
        compared = names(table, "of") or offered
        if len(offered) > 1 and "of" not in table:
            raise OptionError(
                "of", f"say which of {offered} the data are, in their order."
            )
        if unknown := [name for name in compared if name not in offered]:
            raise OptionError(
                "of", f"no parent gives {unknown[0]!r}. {choices(unknown[0], offered)}"
            )
        self._check_length(compared, target)
        has_moved = any(self._single(self.graph.nodes[p]) for p in node.parents)
        if compared == offered and not (has_moved and len(offered) > 1):
            self.orders |= {p: self.graph.nodes[p].outputs for p in node.parents}
            return replace(stage, function=misfit)
        pick = self._add_pick(f"{node.name}_values", compared, node.parents)
        return replace(stage, parents=[pick], function=misfit)

    def _check_length(self, compared: Sequence[str], target: np.ndarray) -> None:
        grids = [
            output.at
            for program in self.programs.values()
            for output in program._recipe.outputs
            if output.name in compared and output.at and output.take in (None, "all")
        ]
        if len(grids) == len(compared) and sum(map(len, grids)) != len(target):
            raise ValueError(
                f"the file has {len(target)} values, but `at` asks for "
                f"{sum(map(len, grids))}. Take both from the same file."
            )

    def _add_pick(
        self,
        name: str,
        outputs: Sequence[str],
        parents: list[str],
        are_single: bool = False,
    ) -> str:
        while name in self.graph.nodes:
            name += "_"
        pick = Pick(outputs, self.graph.misfits_among(parents), are_single)
        self.stages.append(
            Stage(name, (), parents, function=Cheap(pick, vectorized=True))
        )
        self.orders[name] = outputs
        return name
