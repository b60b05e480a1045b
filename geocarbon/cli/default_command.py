"""A group of commands in which the name of the first may be left out."""

from typing import Any

from typer.core import TyperGroup


class FirstByDefault(TyperGroup):
    """`geocarbon afforest FILE` is `geocarbon afforest project FILE`; the help shows both."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if args and args[0] not in (*self.commands, *ctx.help_option_names):
            args = [next(iter(self.commands)), *args]
        return super().parse_args(ctx, args)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        super().format_help(ctx, formatter)
        name, first = next(iter(self.commands.items()))
        formatter.write_paragraph()
        first.format_help(type(ctx)(first, parent=ctx, info_name=f"[{name}]"), formatter)
