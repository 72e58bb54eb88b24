"""Turns each stage of the config into a stage of the loop, with its simulator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from botorch_nested.cli.config.calls import KeywordCall
from botorch_nested.cli.config.data import read_data
from botorch_nested.cli.config.document import PASSED_ON, get
from botorch_nested.cli.config.graph import MODEL_KEYS, PROCESS_KEYS, Graph, Node
from botorch_nested.cli.config.misfit import Grid, axis_name, read_misfit
from botorch_nested.cli.config.selections import selection_name
from botorch_nested.graph import Stage
from botorch_nested.known import Cheap, Misfit
from botorch_nested.programs import functions
from botorch_nested.programs.attached import check_stage
from botorch_nested.programs.errors import OptionError, did_you_mean, within
from botorch_nested.programs.program import Program
from botorch_nested.programs.templates import literal


class Network:
    """The stages and simulators of a config.

    The loop optimises the last stage's first outputs. Where the objectives are not all
    in one last stage, a cheap one is added to collect them.

    Args:
        graph: The stages as the config states them.
        objectives: The outputs to optimise.
        here: The config's folder.
        folder: Where the run folders go, if the config says.
        is_local: Whether the stages run on this machine.

    Attributes:
        stages: For the loop, with parents first.
        programs: The simulator of each stage that is not cheap.
        grids: Where each interpolated output is read.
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
        self.grids: dict[str, Grid] = {}
        self.orders: dict[str, Sequence[str]] = {}
        for node in graph.nodes.values():
            with within(f"stages.{node.name}"):
                self._add(node)
        sources = {*graph.sinks, *(graph.owners[name] for name in objectives)}
        if len(sources) > 1:
            parents = [name for name in graph.nodes if name in sources]
            outputs = objectives or [n for p in parents for n in graph.nodes[p].outputs]
            self._add_selection("objectives", outputs, objectives, parents)
        if not isinstance(self.stages[-1].function, Misfit):
            self.orders[self.stages[-1].name] = objectives

    def _add(self, node: Node) -> None:
        models = {
            key: get(node.table, key, *(k for k in PASSED_ON[key] if k is not dict))
            for key in MODEL_KEYS
            if key in node.table
        }
        inputs = self.graph.space.columns(node.inputs)
        stage = Stage(node.name, inputs, node.parents, **models)
        if node.kind == "misfit":
            stage = self._misfit(stage, node)
        elif node.kind in ("cheap function", "formula"):
            stage = replace(stage, function=self._cheap(stage, node))
        else:
            self.programs[node.name] = self._program(stage, node)
        self.stages.append(stage)

    def _objectives_of(self, node: Node) -> list[str]:
        return [name for name in self.objectives if name in node.outputs]

    def _program(self, stage: Stage, node: Node) -> Program:
        keys = (*PROCESS_KEYS, "stdin", "exit_codes")
        options = {key: node.table[key] for key in keys if key in node.table}
        if node.kind == "command":
            command, outputs = node.table["command"], self._output_options(node)
        else:
            self._function(node)
            result = f"{node.name}.outputs.json"
            command = ["{{python}}", "-P", "-m", functions.__name__, "{{here}}"]
            command += [literal(node.table["function"].replace("{{here}}/", ""))]
            command += ["{{inputs}}", result, *map(literal, node.outputs)]
            outputs = {name: {"file": result} for name in node.outputs}
        single = self._objectives_of(node)
        if isinstance(stage.noise, list) and node.outputs[: len(single)] != single:
            raise OptionError(
                "noise", f"it goes by position, so list the outputs {single} first."
            )
        outputs = {name: outputs[name] for name in (*single, *outputs)}
        options |= {"here": self.here, "folder": self.folder}
        program = Program(command, outputs, **options)
        recipe = program._recipe
        recipe.single = single
        self._check_parents(node, program)
        stages, inherited = [*self.stages, stage], self.graph.inherited(node)
        check_stage(recipe, stage, stages, self.graph.space, inherited)
        recipe.check_files([p._recipe for p in self.programs.values()], self.is_local)
        return program

    def _check_parents(self, node: Node, program: Program) -> None:
        for key, template, field in program._recipe.fields:
            owner = self.graph.owners.get(field.name)
            if owner not in (None, node.name, *node.parents):
                raise OptionError(
                    key,
                    f"{template.mention(field)}, an output of stage {owner!r}. Add "
                    "that stage to parents.",
                )

    def _output_options(self, node: Node) -> dict[str, Any]:
        """Return the options of each output, with any grid that a data file gives."""
        given = node.table["outputs"]
        if not isinstance(given, dict):
            return {name: {} for name in node.outputs}
        outputs = dict(given)
        for name, options in given.items():
            if not (isinstance(options, dict) and "at" in options):
                continue
            if isinstance(at := options["at"], dict):
                with within(f"outputs.{name}.at"):
                    at = read_data(at, self.here)
                outputs[name] = options | {"at": at[~np.isnan(at)].tolist()}
            if options.get("take", "all") == "all":
                axis = axis_name(options["at"], options.get("against"))
                self.grids[name] = Grid(at, axis)
        return outputs

    def _function(self, node: Node) -> tuple[Callable[..., Any], list[str] | None]:
        """Load a stage's function, and return it with the names that it takes."""
        reference = get(node.table, "function", str).replace("{{here}}/", "")
        source, _, name = reference.rpartition(":")
        if not (source and name.isidentifier()):
            fix = 'Write "file.py:name" or "module:name".'
            raise OptionError("function", f"it is {reference!r}. {fix}")
        try:
            function = functions.load_function(reference, self.here)
            takes, needs = functions.parameters_of(function)
        except (Exception, SystemExit) as error:
            message = f"{reference!r} cannot be loaded: {type(error).__name__}: {error}"
            raise OptionError("function", message) from None
        offered = [*node.inputs, *self.graph.inherited(node)]
        everywhere = [*self.graph.space.names, *self.graph.owners]
        # A default must not stand in for a value that the study has elsewhere.
        for wanted in (*needs, *(n for n in takes or () if n in everywhere)):
            if wanted not in offered or (takes is not None and wanted not in takes):
                raise OptionError(
                    "function",
                    f"{name} takes {wanted!r}, but it is called by name with the "
                    f"stage's inputs and its parents' outputs. "
                    + did_you_mean(wanted, offered),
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
        formula = node.table.get("formula")
        function, takes = (formula, None) if formula else self._function(node)
        space, misfits = self.graph.space, self.graph.misfits_among(node.parents)
        outputs = node.outputs, self._objectives_of(node)
        call = KeywordCall(function, takes, *outputs, space, stage.inputs, misfits)
        return Cheap(call, get(node.table, "vectorized", bool, default=bool(formula)))

    def _misfit(self, stage: Stage, node: Node) -> Stage:
        given, offered = node.table["misfit"], self.graph.inherited(node)
        misfit, compared = read_misfit(given, offered, self.grids, self.here)
        has_moved = any(self._objectives_of(self.graph.nodes[p]) for p in node.parents)
        if compared == offered and not (has_moved and len(offered) > 1):
            self.orders |= {p: self.graph.nodes[p].outputs for p in node.parents}
            return replace(stage, function=misfit)
        name = selection_name(node.name)
        parent = self._add_selection(name, compared, (), node.parents)
        return replace(stage, parents=[parent], function=misfit)

    def _add_selection(
        self,
        name: str,
        outputs: Sequence[str],
        single: Sequence[str],
        parents: list[str],
    ) -> str:
        """Add a cheap stage that passes on some outputs, and return its unique name."""
        while name in self.graph.nodes:
            name += "_"
        space, misfits = self.graph.space, self.graph.misfits_among(parents)
        call = KeywordCall(dict, outputs, outputs, single, space, (), misfits)
        cheap = Cheap(call, vectorized=True)
        self.stages.append(Stage(name, (), parents, function=cheap))
        self.orders[name] = outputs
        return name
