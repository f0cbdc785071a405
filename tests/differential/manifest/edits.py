"""What a user does between two builds. Each edit returns a line for the log, or None if it does not apply."""

import os
import shutil
import subprocess

from tests.differential.manifest.builders import run
from tests.differential.manifest.project import File, put, read

_EDITABLE = ("src/a.txt", "src/b.txt", "src/c.txt", "local.log")


def _a_step(project):
    return project.random.choice([step for step in project.steps.values() if step.kind != "tick"])


def _an_output(project):
    path = project.random.choice(project.format.outputs(_a_step(project)))
    return path if path not in project.mine and read(project.root / path) else None


def edit_source(project):
    project.write(path := project.random.choice(_EDITABLE), project.words())
    return f"write {path}: {project.mine[path].content!r}"


def edit_source_keeping_its_size_and_time(project):
    path = project.random.choice(_EDITABLE)
    before = (project.root / path).stat()
    project.write(path, project.mine[path].content[::-1][1:] + "\n")
    os.utime(project.root / path, ns=(before.st_atime_ns, before.st_mtime_ns))
    return f"reverse {path}, keeping its time"


def break_or_mend_source(project):
    broken = [path for path in _EDITABLE if "broken" in project.mine[path].content]
    path = broken[0] if broken else project.random.choice(_EDITABLE)
    project.write(path, project.words() if broken else "broken\n")
    return f"write {path}: {project.mine[path].content!r}"


def add_or_delete_source(project):
    path = project.random.choice(("src/d.txt", "src/e.txt", "tree/z", "tree/sub/z"))
    if path in project.mine:
        project.delete(path)
        return f"delete {path}"
    project.write(path, project.words())
    return f"create {path}"


def change_mode(project):
    file = project.mine["tree/x"]
    project.write("tree/x", file.content, "plain" if file.kind == "executable" else "executable")
    return "toggle the executable bit of tree/x"


def retarget_link(project):
    project.write("src/link.txt", to := project.random.choice(("a.txt", "b.txt", "c.txt")), "link")
    return f"point src/link.txt at {to}"


def track_with_git(project):
    subprocess.run(["git", "add", "src", "tree", "gen", "rules.mk"], cwd=project.root, check=True)
    return "git add src tree gen rules.mk"


def run_another_command(project):
    command = project.random.choice([("gc", "--max-size", "0"), ("clean",), ("audit",)])
    run(project, *command)
    project.check_user_files()
    return f"hermetic {' '.join(command)}"


def change_step(project):
    old = _a_step(project)
    return f"change {old.name} to {project.new_step(old.name, old.extra)}"


def add_or_remove_step(project):
    if len(project.steps) < 6:
        return f"add {project.add_step()}"
    gone = project.steps.pop(_a_step(project).name)
    for step in project.steps.values():
        step.deps = [dep for dep in step.deps if dep != gone.name]
    return f"remove {gone.name}"


def build_plainly(project):
    project.format.build_plainly(project.root, project.folder / "plain-out")
    project.check_user_files()
    return "build plainly in the checkout"


def leave_leftover(project):
    """As from a build of another branch."""
    name = _a_step(project).name
    path = project.random.choice(("a.o", "b.o", "link.o", "cache/a.o", f"made/{name}", f"{name}.copy/old"))
    put(project.root / path, File("left over\n"))
    return f"leave {path} behind"


def edit_output(project):
    if not (path := _an_output(project)):
        return None
    put(project.root / path, File(read(project.root / path).content + "by-hand\n"))
    return f"edit the output {path}"


def delete_output(project):
    step = _a_step(project)
    paths = [*project.format.outputs(step), *[f"release/{step.name}"] * project.output_dir]
    project.delete(path := project.random.choice(paths))
    return f"delete the output {path}"


def write_beside_outputs(project):
    paths = [f"{project.format.folder}/notes", "gen/notes", "notes.log"]
    paths += ["release/notes", f"release/{_a_step(project).name}"] * project.output_dir
    project.write(path := project.random.choice(paths), f"mine {project.words()}")
    return f"write a file of my own at {path}"


def delete_store(project):
    shutil.rmtree(project.root / ".hermetic", ignore_errors=True)
    return "delete the store"


def do_nothing(project):
    return "do nothing"


EDITS = {
    edit_source: 8,
    edit_source_keeping_its_size_and_time: 1,
    break_or_mend_source: 2,
    add_or_delete_source: 3,
    change_mode: 1,
    retarget_link: 2,
    track_with_git: 1,
    run_another_command: 1,
    change_step: 2,
    add_or_remove_step: 2,
    build_plainly: 3,
    leave_leftover: 2,
    edit_output: 2,
    delete_output: 2,
    write_beside_outputs: 2,
    delete_store: 1,
    do_nothing: 1,
}


def random_edit(project):
    edits = [edit for edit in EDITS if edit.__name__ not in project.without]
    while True:
        (edit,) = project.random.choices(edits, [EDITS[edit] for edit in edits])
        if said := edit(project):
            project.write_build_file()
            return said
