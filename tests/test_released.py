"""Every name, argument, flag and scenario key of the first release keeps working.

The fixture is `interface()` of that release, and is never regenerated.
"""

import argparse
import copy
import dataclasses
import inspect
import typing

import pydantic
import pytest
from support import ROOT, read_json

import zocbf_mujoco as zocbf
from zocbf_mujoco.cli.arguments import parser
from zocbf_mujoco.gym import SafetyWrapper
from zocbf_mujoco.scenario import registry, schema

RELEASED = ROOT / "tests/fixtures/released-interface.json"
REQUIRED = "required"
# Users get these from the package, so their constructors are private.
RETURNED = ("Decision", "Estimate", "Recording", "States", "Status")
# The scenario machinery hands these to a built-in. They are not keys.
SUPPLIED = ("drive", "inputs", "locate", "pose", "route", "terrain")


def interface():
    """For each thing that can be called or filled in: its positional order and its defaults."""
    return dict([*python_names(), *commands(), *tables(schema.Settings, "scenario"), *built_ins()])


def entry(defaults, order=()):
    return {"order": list(order), "defaults": defaults}


def call(function):
    parameters = inspect.signature(function).parameters.values()
    defaults = {}
    for each in parameters:
        name = "**" if each.kind is each.VAR_KEYWORD else each.name
        is_required = each.default is each.empty and name != "**"
        defaults[name] = REQUIRED if is_required else "any" if name == "**" else repr(each.default)
    return entry(defaults, [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD])


def python_names():
    names = {name: getattr(zocbf, name) for name in zocbf.__all__ if name != "barriers"}
    names |= {f"barriers.{name}": getattr(zocbf.barriers, name) for name in zocbf.barriers.__all__}
    yield "gym.SafetyWrapper", call(SafetyWrapper)
    for name, value in names.items():
        if inspect.isclass(value) and issubclass(value, Exception):
            yield name, entry({base.__name__: "base" for base in value.__mro__[1:-2]})
            continue
        yield name, entry({}) if name in RETURNED else call(value)
        if dataclasses.is_dataclass(value):
            fields = [each.name for each in dataclasses.fields(value)]
            yield f"{name} fields", entry({key: "field" for key in fields if key[0] != "_"})
        elif name == "Status":
            yield "Status values", entry({each.name: each.value for each in value})
        elif inspect.isclass(value):
            for key, member in inspect.getmembers(value, inspect.isfunction):
                if key[0] != "_":
                    yield f"{name}.{key}", call(member)


def commands():
    subparsers = next(a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, command in [("", parser()), *subparsers.choices.items()]:
        defaults, order = {}, []
        for action in command._actions:
            if not action.option_strings:
                order.append(action.dest)
            for flag in action.option_strings:
                usage = f"{action.default}, nargs={action.nargs}, const={action.const}"
                defaults[flag] = REQUIRED if action.required else usage
                defaults |= {f"{flag} {choice}": "choice" for choice in action.choices or ()}
        yield f"zocbf {name}".strip(), entry(defaults, order)


def tables(annotation, path):
    for inner in typing.get_args(annotation):
        yield from tables(inner, path)
    if inspect.isclass(annotation) and issubclass(annotation, pydantic.BaseModel):
        defaults = {}
        for key, field in annotation.model_fields.items():
            default = None if field.is_required() else field.get_default(call_default_factory=True)
            shown = "table" if isinstance(default, pydantic.BaseModel) else repr(default)
            defaults[key] = REQUIRED if field.is_required() else shown
            yield from tables(field.annotation, f"{path}.{key}")
        yield f"[{path}]", entry(defaults)


def built_ins():
    for kind, factories in registry.BUILT_IN.items():
        for name, factory in factories.items():
            defaults = call(factory)["defaults"]
            yield f"{kind} {name}", entry({k: v for k, v in defaults.items() if k not in SUPPLIED})


def breaks(released, now):
    """What a program written for `released` would trip over. Additions are fine, if optional."""
    found = [f"{name} is gone" for name in released.keys() - now.keys()]
    for name in released.keys() & now.keys():
        old, new = released[name], now[name]
        if new["order"][: len(old["order"])] != old["order"]:
            found.append(f"{name}: the order changed")
        for key, default in old["defaults"].items():
            if key not in new["defaults"]:
                found.append(f"{name}: {key} is gone")
            elif default not in (REQUIRED, new["defaults"][key]):
                found.append(f"{name}: {key} has another default")
        for key in new["defaults"].keys() - old["defaults"].keys():
            if new["defaults"][key] == REQUIRED:
                found.append(f"{name}: {key} is newly required")
    return sorted(found)


def test_the_released_interface_is_whole():
    assert breaks(read_json(RELEASED), interface()) == []


def test_a_filter_has_its_released_attributes():
    rail = zocbf.DiscreteSystem(lambda x, u: x + u, states=1)
    safety = zocbf.SafetyFilter(rail, {"wall": lambda x, u: 9 - x[:, 0]}, period=1, limits=(-1, 1))
    assert (safety.period, safety.substeps, list(safety.constraints)) == (1, 1, ["wall"])


def test_dropping_a_name_or_a_built_in_is_noticed(monkeypatch):
    monkeypatch.delattr(zocbf.SafetyFilter, "reload_model")
    monkeypatch.delitem(registry.BUILT_IN["outcome"], "tipped")
    expected = ["SafetyFilter.reload_model is gone", "outcome tipped is gone"]
    assert breaks(read_json(RELEASED), interface()) == expected


@pytest.mark.parametrize(
    ("name", "change", "complaint"),
    [
        ("zocbf run", lambda it: it["defaults"].pop("--seed"), "--seed is gone"),
        ("Backup", lambda it: it["order"].reverse(), "the order changed"),
        ("verify", lambda it: it["defaults"].update(seed="1"), "seed has another default"),
        ("[scenario]", lambda it: it["defaults"].update(new=REQUIRED), "new is newly required"),
    ],
)
def test_changing_an_argument_is_noticed(name, change, complaint):
    released = read_json(RELEASED)
    now = copy.deepcopy(released)
    change(now[name])
    assert breaks(released, now) == [f"{name}: {complaint}"]
