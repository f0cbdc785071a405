"""What to change in CMakeLists.txt, whether it is built by make or by ninja."""

import os
import re

from hermetic.generators.scripts import COMPILED, Kind, Product, Scripts
from paths import below


def call_name(product: Product) -> str:
    return "add_custom_target" if product.kind is Kind.TARGET else "add_custom_command"


def spelled(scripts: Scripts, product: Product, real: str) -> str:
    """The path as an argument of the call that the product comes from."""
    call = scripts.call(product)
    folders = {"CMAKE_BINARY_DIR": scripts.build_folder}
    if call and not call.in_function:
        here = "SOURCE" if call.file.endswith("/CMakeLists.txt") else "LIST"
        folders[f"CMAKE_CURRENT_{here}_DIR"] = os.path.dirname(call.file)
    folders["CMAKE_SOURCE_DIR"] = os.path.dirname(scripts.top or "/")
    inside = ((name, below(real, folder)) for name, folder in folders.items())
    start, rest = next(((f"${{{name}}}/", rest) for name, rest in inside if rest), ("", real))
    rest = re.sub(r'[\\"$;]', r"\\\g<0>", rest)
    return f'"{start}{rest}"' if re.search(r"[^\w./+-]", rest) else start + rest


def read_advice(scripts: Scripts, user: Product, real: str, maker: Product | None) -> str:
    path, name, made_by = spelled(scripts, user, real), user.owner, maker.owner if maker else ""
    if user.kind in (Kind.COMMAND, Kind.TARGET):
        waited = [made_by] if made_by and made_by != name else []
        followed = [path] if not waited or (maker and maker.kind is Kind.COMMAND) else []
        return f"add {' '.join(waited + followed)} to DEPENDS of the {call_name(user)}"
    if made_by and made_by != name:
        return f"after it, add add_dependencies({name} {made_by})"
    if user.kind is Kind.LINK:
        return f"after it, add set_property(TARGET {name} APPEND PROPERTY LINK_DEPENDS {path})"
    if not maker or made_by:
        source = spelled(scripts, user, user.source)
        return f"after it, add set_property(SOURCE {source} APPEND PROPERTY OBJECT_DEPENDS {path})"
    own, command = scripts.call(user), scripts.call(maker)
    # CMake knows a custom command only in its own folder, and would compile a listed source file.
    if own and command and own.file == command.file and not COMPILED.search(real):
        return f"after it, add target_sources({name} PRIVATE {path})"
    helper = "generate_" + re.sub(r"\W", "_", os.path.basename(real))
    return (
        f"after it, add add_dependencies({name} {helper}); and after the add_custom_command"
        f"{scripts.at(command)}, add add_custom_target({helper} DEPENDS {spelled(scripts, maker, real)})"
    )
