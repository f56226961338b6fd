"""What every command has beyond Typer's defaults: no option is silently dropped, and plain help.

Click's classes are typed `Any` here, since some releases of Typer have their own copy of them.
"""

from typing import Any

from typer.core import TyperCommand, TyperGroup


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Refuse a repeated option unless it takes a list. Click would keep only its last value."""
        _, _, used = self.make_parser(ctx).parse_args(list(args))
        for param in used:
            if (times := used.count(param)) > 1 and not param.multiple:
                name = "/".join(param.opts + param.secondary_opts)
                raise ValueError(f"{name}: expected it once, got it {times} times")
        return super().parse_args(ctx, args)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        _set_metavars(self.get_params(ctx))
        super().format_help(ctx, formatter)


class Group(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        _set_metavars(self.get_params(ctx))
        super().format_help(ctx, formatter)


def _set_metavars(params: list[Any]) -> None:
    """Show what to type, where some releases of Typer show a Python type."""
    for param in params:
        if getattr(param, "is_flag", False):
            param.metavar = ""
        elif param.multiple:
            param.metavar = param.metavar or "<values>"
