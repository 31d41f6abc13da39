"""Print what the importable codedinv offers, one promise a line.

At a release, save the output in tests/integration/releases/. CODEDINV_URL must be set for the
Celery app to load, but nothing connects to it.
"""

import dataclasses
import inspect
import re
import typing
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path

import click
from click.testing import CliRunner

import codedinv
import codedinv_tasks
from codedinv.cli import main
from codedinv_tasks._timings import Timings
from codedinv_tasks.solvers import interface, registry

_PROTOCOLS = ("__enter__", "__exit__")
_MADE_BY_US = ("codedinv.Job",)


def signature(name, function):
    parameters = inspect.signature(function).parameters.values()
    required = []
    for position, parameter in enumerate(parameters):
        if parameter.kind is parameter.VAR_KEYWORD:
            yield from options(name, parameter.annotation)
        elif parameter.kind is not parameter.VAR_POSITIONAL:
            default = parameter.default
            if default is parameter.empty:
                required.append(parameter.name)
            shown = "" if default is parameter.empty or callable(default) else f"={default!r}"
            if parameter.kind is not parameter.KEYWORD_ONLY:
                yield f"{name} argument {position} is {parameter.name}"
            if parameter.kind is not parameter.POSITIONAL_ONLY:
                yield f"{name} keyword {parameter.name}{shown}"
    yield f"{name} needs only ({', '.join(required)})"


def options(name, annotation):
    for keywords in typing.get_args(annotation):
        for keyword, kind in typing.get_type_hints(keywords).items():
            yield f"{name} option {keyword}"
            yield from choices(f"option {keyword}", kind)


def choices(name, kind):
    if typing.get_origin(kind) is typing.Literal:
        yield from (f"{name} may be {value!r}" for value in typing.get_args(kind))


def definition(name, value):
    yield f"{name} exists"
    yield from choices(name, value)
    if inspect.isfunction(value):
        yield from signature(name, value)
    elif inspect.isclass(value) and issubclass(value, Exception):
        yield from (f"{name} is a {base.__name__}" for base in value.__mro__[1:-3])
    elif inspect.isclass(value):
        if name not in _MADE_BY_US and typing.Protocol not in value.__bases__:
            yield from signature(name, value)
        if dataclasses.is_dataclass(value):
            yield from (f"{name}.{field.name} exists" for field in dataclasses.fields(value))
        for member, content in inspect.getmembers(value):
            if not member.startswith("_") or member in _PROTOCOLS:
                yield f"{name}.{member} exists"
                if inspect.isfunction(content):
                    yield from signature(f"{name}.{member}", content)


def python_names():
    for name in codedinv.__all__:
        yield from definition(f"codedinv.{name}", getattr(codedinv, name))
    defined = re.findall(r"^(?:class |def )?([A-Za-z]\w*)[:(]", inspect.getsource(interface), re.M)
    for name in defined:
        yield from definition(f"{interface.__name__}.{name}", getattr(interface, name))


def commands(name, command):
    yield f"$ {name}"
    arguments = [p for p in command.params if isinstance(p, click.Argument)]
    yield f"$ {name} needs only {sum(p.required for p in command.params)} arguments"
    for position, argument in enumerate(arguments):
        yield f"$ {name} argument {position} is {argument.human_readable_name}"
    for option in command.get_params(click.Context(command, **main.context_settings)):
        if option not in arguments:
            for flag in (*option.opts, *option.secondary_opts):
                values = [""] if option.is_flag else getattr(option.type, "choices", ["VALUE"])
                yield from (f"$ {name} {flag} {value}".rstrip() for value in values)
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from commands(f"{name} {word}", subcommand)


def exit_codes():
    errors = [getattr(codedinv, name) for name in codedinv.__all__]
    errors = [e for e in errors if inspect.isclass(e) and issubclass(e, Exception)]
    for error in (*errors, KeyboardInterrupt):

        def fail(error=error):
            raise error("on purpose")

        group = type(main)(commands=[click.Command("fail", callback=fail)])
        yield f"{error.__name__} exits with {CliRunner().invoke(group, ['fail']).exit_code}"


def environment_variables():
    names = {field.name for field in dataclasses.fields(Timings)}
    for package in (codedinv, codedinv_tasks):
        for path in Path(package.__file__).parent.rglob("*.py"):
            source = path.read_text(encoding="utf-8")
            names.update(re.findall(r'(?:"CODEDINV_|_setting\(")(\w+)"', source))
    return (f"variable CODEDINV_{name.upper()}" for name in names)


def integrations():
    app = codedinv_tasks.app
    yield f"Celery app codedinv_tasks.app is named {app.main}"
    yield from (f"Celery task {name}" for name in app.tasks if not name.startswith("celery."))
    yield f"entry point group {registry.ENTRY_POINT_GROUP}"
    yield from (f"solver {name}" for name in registry.BUILT_IN)
    for script in entry_points(group="console_scripts", name="codedinv"):
        yield f"script {script.name} runs {script.load().name}"
    yield f"python -m {find_spec('codedinv.__main__').parent}"


if __name__ == "__main__":
    parts = python_names(), commands("codedinv", main), exit_codes(), environment_variables()
    print(*sorted({line for part in (*parts, integrations()) for line in part}), sep="\n")
